"""`eih size`: the least payload that meets a deadline, at a known site or an unsurveyed one."""

import argparse
import math
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from eih_agent.cli.arguments import checked
from eih_agent.errors import InputError
from eih_agent.estimation.prior import air_to_ground_efficiency
from eih_agent.output import print_json, si, table
from eih_agent.planning.problem import Demand
from eih_agent.planning.sizing import RESOURCES, meets
from eih_agent.settings.fields import Quantity
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario
from eih_agent.settings.traces import Traces
from eih_agent.study.payload import Payload, covering, size_payload

_MAX_TOPOLOGIES = 100_000
_RINGS = 4097  # distances at which the channel model is evaluated; users lie between them
_UNITS = {"compute_cps": "cycles/s", "bandwidth_hz": "Hz", "backhaul_bps": "bit/s"}
_CAUSES = {
    "bandwidth_hz": "the bandwidth: the uploads alone take",
    "user_links": "a user's own link (its channel or its cap): on any bandwidth the upload takes",
    "backhaul_bps": "the satellite rate: the data, shrunk as far as it can be, takes",
    "max_compute_cps": "users' max_compute_cps: within them, computing and forwarding take",
    "priority": "the priorities: one tier after another takes",
}


@dataclass(frozen=True)
class Site:
    radius_m: float = 1000.0
    share: float = 0.95
    topologies: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.topologies <= _MAX_TOPOLOGIES:
            raise InputError(
                f"--topologies must be from 1 to {_MAX_TOPOLOGIES:,}, not {self.topologies}"
            )
        if self.seed < 0:
            raise InputError(f"--seed must be at least 0, not {self.seed}")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a scenario or hub configuration")
    parser.add_argument(
        "--deadline",
        metavar="T",
        type=checked(Quantity("s", positive=True, most=1e9)),
        help='in seconds, or with a unit such as "2 min" (default: control.deadline_s)',
    )
    site = parser.add_argument_group(
        "a site not yet surveyed", "Any of these places the file's users at random round the hub."
    )
    site.add_argument(
        "--radius",
        dest="radius_m",
        metavar="R",
        type=checked(Quantity("m", most=1e6)),
        help=f"how far out users may be (default: {Site.radius_m:g} m)",
    )
    site.add_argument(
        "--share",
        type=checked(Quantity("", positive=True, most=1)),
        help=f"of the topologies, to size for: 0.9 or 90%% (default: {Site.share:g})",
    )
    site.add_argument(
        "--topologies", metavar="N", type=int, help=f"how many to draw (default: {Site.topologies})"
    )
    site.add_argument("--seed", type=int, help=f"for the draw (default: {Site.seed})")


def run(args: argparse.Namespace) -> None:
    given = {f.name: value for f in fields(Site) if (value := getattr(args, f.name)) is not None}
    site = Site(**given) if given else None
    scenario = load_scenario(args.file)
    deadline_s = args.deadline or scenario.control.deadline_s
    if deadline_s is None:
        raise InputError(f"no deadline: give --deadline, or set control.deadline_s in {args.file}")

    capacity, reserve_bps = scenario.capacity, scenario.hub.backhaul_reserve_bps
    payloads = [
        size_payload(capacity, demand, deadline_s, scenario.control.prefer, reserve_bps)
        for demand in (_topologies(scenario, site) if site else [scenario.demand])
    ]
    payload = covering(payloads, site.share if site else 1.0)
    share_met = sum(meets(each.latency_s, deadline_s) for each in payloads) / len(payloads)
    if args.json:
        drawn = asdict(site) | {"share_met": share_met} if site else None
        print_json(_report(payload, deadline_s) | {"site": drawn})
        return
    if site:
        print(
            f"Site:     sized for {site.share * 100:g}% of {site.topologies:,} random topologies "
            f"within {site.radius_m:g} m; this hub meets the deadline in {share_met:.1%}"
        )
    _print_verdict(payload, deadline_s)
    print(f"\n{_resources_table(scenario, payload)}")


def _topologies(scenario: Scenario, site: Site) -> Iterator[Demand]:
    """The users, spread evenly over a disc on the ground below the hub."""
    demand = replace(scenario, traces=Traces()).demand
    hub_m = (0.0, 0.0, scenario.hub.position_m[2])
    rings_m = np.linspace(0.0, site.radius_m, _RINGS)
    on_rings = [air_to_ground_efficiency(hub_m, (x, 0, 0), scenario.radio) for x in rings_m]
    efficiency, random = np.array(on_rings), np.random.default_rng(site.seed)
    counting = sys.stderr.isatty()
    for done in range(site.topologies):
        if counting and not done % 10:
            print(f"topology {done:,} of {site.topologies:,}", end="\r", file=sys.stderr)
        out_m = site.radius_m * np.sqrt(random.random(len(demand.ids)))
        yield replace(demand, spectral_efficiency=np.interp(out_m, rings_m, efficiency))
    if counting:
        print("\x1b[K", end="", file=sys.stderr, flush=True)


def _report(payload: Payload, deadline_s: float) -> dict[str, Any]:
    return {
        "deadline_s": deadline_s,
        "feasible": payload.feasible,
        "ruled_out_by": payload.ruled_out_by(deadline_s),
        "meets_deadline": meets(payload.latency_s, deadline_s),
        "latency_s": payload.latency_s,
        "limit_latency_s": payload.limit_latency_s,
        "limit_compute_cps": payload.limit_compute_cps,
        **{f"min_{name}": payload.least[name] for name in RESOURCES},
        "ten_percent_saves_s": {name: payload.saving_s(name) for name in RESOURCES},
    }


def _print_verdict(payload: Payload, deadline_s: float) -> None:
    if meets(payload.latency_s, deadline_s):
        verdict = "this hub meets it"
    elif payload.feasible:
        verdict = "this hub misses it, and more compute would meet it"
    else:
        verdict = "no amount of compute meets it"
    print(f"Deadline: {_time(deadline_s)}; {verdict}")
    for cause in payload.ruled_out_by(deadline_s):
        floor_s = payload.floors_s.get(cause, payload.limit_latency_s)
        print(f"          ruled out by {_CAUSES[cause]} {_time(floor_s)}")
    print(f"Latency:  {_time(payload.latency_s)}")
    limit = f"Limit:    {_time(payload.limit_latency_s)} with unlimited compute"
    if math.isfinite(payload.limit_compute_cps):
        limit += f"; {_at_least(payload.limit_compute_cps, 'cycles/s')} is enough for that"
    print(limit)


def _resources_table(scenario: Scenario, payload: Payload) -> str:
    rows = [
        [
            name,
            si(getattr(scenario.hub, name), unit),
            _at_least(payload.least[name], unit),
            _time(round(payload.saving_s(name), 6), digits=4),
        ]
        for name, unit in _UNITS.items()
    ]
    return table(["resource", "this hub", "least, others as given", "10% more saves"], rows)


def _time(time_s: float, digits: int = 6) -> str:
    return f"{time_s:.{digits}g} s" if math.isfinite(time_s) else "for ever"


def _at_least(amount: float, unit: str) -> str:
    """Rounded up, so that a hub built to the printed figure meets the deadline."""
    if amount == math.inf:
        return "none is enough"
    return si(float(Context(prec=4, rounding=ROUND_CEILING).create_decimal(f"{amount:.11g}")), unit)
