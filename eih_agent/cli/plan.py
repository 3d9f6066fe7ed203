"""`eih plan`: the optimal allocation for a scenario."""

import argparse
import math
from itertools import zip_longest

import numpy as np

from eih_agent.output import print_json, si, table
from eih_agent.planning.optimum import PREFERENCES, orchestrate
from eih_agent.planning.problem import Capacity, Demand, Plan
from eih_agent.settings.load import load_scenario

_COLUMNS = ("bandwidth_hz", "access_bps", "backhaul_bps", "compute_cps", "eta")
_MEANINGS = {
    "access": "the sensors' uplink",
    "backhaul": "the satellite link",
    "compute": "the processor",
    "compute+backhaul": "the processor and the satellite link together",
    "none": "there is no data to send",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a scenario or hub configuration")
    parser.add_argument(
        "--prefer",
        choices=PREFERENCES,
        help="which of several equally fast plans to take (default: control.prefer)",
    )


def run(args: argparse.Namespace) -> None:
    scenario = load_scenario(args.file)
    capacity, demand = scenario.capacity, scenario.demand
    plan = orchestrate(capacity, demand, prefer=args.prefer or scenario.control.prefer)
    finish_s = plan.finish_s
    if finish_s is None:
        finish_s = np.where(demand.data_bits > 0, plan.latency_s, 0.0)
    if args.json:
        columns = {name: getattr(plan, name).tolist() for name in _COLUMNS}
        columns["finish_s"] = finish_s.tolist()
        users = [
            {"id": user, **{name: values[index] for name, values in columns.items()}}
            for index, user in enumerate(demand.ids)
        ]
        summary = {key: getattr(plan, key) for key in ("latency_s", "bottleneck", "takes_turns")}
        print_json({**summary, "users": users})
        return
    latency = f"{plan.latency_s:.6g} s" if math.isfinite(plan.latency_s) else "never finishes"
    print(f"Latency:    {latency}")
    meaning = _MEANINGS.get(plan.bottleneck)
    print(f"Bottleneck: {plan.bottleneck}" + (f" ({meaning})" if meaning else ""))
    if demand.ids:
        print(f"\n{_shares_table(capacity, demand, plan)}")
    if plan.finish_s is not None:
        print("\nThese are the first shares. Lower priorities take over what higher ones release.")
    if plan.takes_turns:
        print("\nUsers outnumber the subchannels and take turns; bandwidths are means over time.")


def _shares_table(capacity: Capacity, demand: Demand, plan: Plan) -> str:
    def row(name: str, hertz: float, backhaul: float, compute: float, eta: str = "") -> list[str]:
        return [name, si(hertz, "Hz"), si(backhaul, "bit/s"), si(compute, "cycles/s"), eta]

    shares = (plan.bandwidth_hz, plan.backhaul_bps, plan.compute_cps)
    rows = [
        row(name, hertz, backhaul, compute, f"{eta:.1%}")
        for name, hertz, backhaul, compute, eta in zip(demand.ids, *shares, plan.eta, strict=True)
    ]
    rows.append(row("(used)", shares[0].sum(), shares[1].sum(), shares[2].sum()))
    rows.append(row("(hub)", capacity.bandwidth_hz, capacity.backhaul_bps, capacity.compute_cps))
    header = ["user", "bandwidth", "backhaul", "compute", "computed"]
    if plan.finish_s is not None and demand.priority is not None:
        header += ["priority", "finishes"]
        tiers = [
            [f"{priority:.0f}", f"{end_s:.6g} s" if math.isfinite(end_s) else "never"]
            for priority, end_s in zip(demand.priority, plan.finish_s, strict=True)
        ]
        rows = [cells + tier for cells, tier in zip_longest(rows, tiers, fillvalue=["", ""])]
    return table(header, rows)
