"""The laws that a simulated mission must keep. A broken one is a bug, and stops the run."""

import numpy as np

from eih_agent.control.ledger import Backlog
from eih_agent.errors import Refusal
from eih_agent.planning.problem import Floats
from eih_agent.settings.model import Hub
from eih_agent.simulation.flows import Flows, Machinery
from eih_agent.simulation.world import World
from firmware_bridge.protocol import Schedule

_ROUNDING = 1e-9


class AuditError(Refusal):
    pass


def check_schedule(schedule: Schedule, hub: Hub, role: str) -> None:
    if role == "radio":
        _at_most("the bandwidth scheduled", sum(schedule.bandwidth_hz), hub.bandwidth_hz)
    elif role == "compute":
        _at_most("the compute scheduled", sum(schedule.compute_cps), hub.compute_cps)
    else:
        _at_most(
            "the satellite rate scheduled", sum(schedule.backhaul_bps), schedule.hub_backhaul_bps
        )


def check_step(hub: Machinery, world: World, moved: Flows, after: Backlog, step_s: float) -> None:
    _at_most("the airtime used", moved.airtime_hz_s.sum(), hub.bandwidth_hz * step_s)
    _at_most("the cycles used", moved.cycles.sum(), world.compute_cps * step_s)
    _at_most("the bits sent", moved.sent_bits.sum(), world.link_bps * step_s)
    slack_bits = _ROUNDING * float(world.arrived_bits.sum())
    _at_most("the bits taken from an empty queue", -np.min(after, initial=0.0), slack_bits)
    if moved.received_bits.any():  # an output ratio above 1 can overfill storage all by itself
        stored_bits = (after.raw_bits + after.output_bits).sum()
        swelling_bits = np.maximum(moved.output_bits - moved.computed_bits, 0.0).sum()
        _at_most("the bits stored", stored_bits - swelling_bits, hub.storage_bits + slack_bits)


def check_conservation(offered_bits: Floats, backlog: Backlog, totals: Flows) -> None:
    """Every bit offered is still somewhere or has gone on, and so has every bit of output."""
    raw = backlog.waiting_bits + backlog.raw_bits + totals.computed_bits + totals.sent_raw_bits
    output = backlog.output_bits + totals.sent_bits - totals.sent_raw_bits
    error_bits = np.abs(raw - offered_bits) + np.abs(output - totals.output_bits)
    scale_bits = (offered_bits + totals.output_bits).sum()
    _at_most("the bits unaccounted for", error_bits.sum(), _ROUNDING * scale_bits)


def _at_most(what: str, value: float, limit: float) -> None:
    if not value <= limit * (1 + _ROUNDING) + 1e-9:
        raise AuditError(f"the simulation broke a law: {what} came to {value:g}, over {limit:g}")
