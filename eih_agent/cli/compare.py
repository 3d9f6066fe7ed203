"""`eih compare`: the optimum beside the paper's baselines."""

import argparse
import math

from eih_agent.output import print_json, table
from eih_agent.planning.optimum import orchestrate
from eih_agent.planning.problem import Capacity, Demand
from eih_agent.settings.load import load_scenario
from eih_agent.study.baselines import SCHEMES, compare


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a scenario or hub configuration")


def run(args: argparse.Namespace) -> None:
    scenario = load_scenario(args.file)
    capacity, demand = scenario.capacity, scenario.demand
    latencies, searched = compare(capacity, demand)
    optimum_s = latencies["optimum"]
    ratios = {
        scheme: latency_s / optimum_s if 0 < optimum_s < math.inf else math.nan
        for scheme, latency_s in latencies.items()
    }
    ignored = _ignored_settings(capacity, demand)
    planned_s = orchestrate(capacity, demand, prefer=scenario.control.prefer).latency_s
    if args.json:
        schemes = [
            {
                "id": scheme,
                "latency_s": latencies[scheme],
                "ratio": ratios[scheme],
                "exact": not (searched and scheme == "scheme_1"),
            }
            for scheme in SCHEMES
        ]
        print_json({"schemes": schemes, "ignored": ignored, "planned_latency_s": planned_s})
        return
    rows = [
        (f"{name:9} {how}", _seconds(latencies[scheme]), _times(ratios[scheme]))
        for scheme, (name, how) in SCHEMES.items()
    ]
    print(table(["scheme", "latency", "over optimum"], rows))
    if not optimum_s:
        print("\nThere is no data to send.")
    if searched:
        print("\nScheme 1 comes from a local search: there are too many users to try every choice.")
    if ignored:
        print(f"\nThe baselines do not model {', '.join(ignored)}.")
        print("So that like is compared with like, no row applies these, not even the optimum.")
        print(f"`eih plan` on the whole file gives: {_seconds(planned_s)}.")


def _ignored_settings(capacity: Capacity, demand: Demand) -> list[str]:
    """The settings in use that lie outside the baselines' model."""
    columns = ("priority", "max_compute_cps", "max_bandwidth_hz", "snr_bandwidth_hz")
    in_use = {
        # Stages in turn store a user's data whole, so only less storage than that can matter.
        "storage_bits": capacity.storage_bits < demand.data_bits.sum(),
        "subchannel_hz": capacity.subchannel_hz is not None,
        **{name: getattr(demand, name) is not None for name in columns},
        "eta": demand.pinned_eta is not None,
    }
    return [name for name, used in in_use.items() if used]


def _seconds(latency_s: float) -> str:
    return f"{latency_s:.6g} s" if latency_s < math.inf else "never finishes"


def _times(ratio: float) -> str:
    return f"{ratio:.2f}x" if math.isfinite(ratio) else "-"
