"""Each rule of a run's verdict, kept and broken, on a clock that the test moves."""

from dataclasses import replace

import pytest

from eih_agent.control.controller import Controller
from eih_agent.errors import InputError
from eih_agent.hil.judge import Judge
from eih_agent.settings.load import parse_scenario
from eih_agent.simulation.hardware import Hardware
from eih_agent.simulation.virtual import simulate
from firmware_bridge.protocol import Ack

USER = {"id": "cam", "data_bits": 1000, "cycles_per_bit": 10, "output_ratio": 0.1}
HUB = {
    "hub": {"bandwidth_hz": 1e3, "backhaul_bps": 100, "compute_cps": 1e5},
    "user": [USER | {"spectral_efficiency": 0.5}],
}
PLAN = Controller(parse_scenario(HUB)).step(0)
FLOWN = simulate(parse_scenario(HUB))


def fault(kind="cut", target="radio", at_s=1, for_s=10, **more):
    return {"kind": kind, "target": target, "at_s": at_s, "for_s": for_s, **more}


class Run:
    """A radio unit that has a lease of 5 s from time 0."""

    def __init__(self, *faults, speed=1, **limits):
        self.judge = Judge(parse_scenario(HUB | {"hil": {"fault": faults, **limits}}), speed)
        self.sequence = 0
        self.exchange(0)

    def send(self, now):
        self.sequence += 1
        schedule = replace(PLAN, sequence=self.sequence)
        assert self.judge.issued(schedule, now)
        self.judge.delivered("sdr", {"radio"}, schedule, now)

    def exchange(self, now, takes_s=0, error=None):
        self.send(now)
        return self.judge.acked("sdr", Ack(PLAN.epoch, self.sequence, error), now + takes_s)

    def failed(self, *ticks_s, hardware=FLOWN):
        for now in ticks_s:
            self.judge.tick(now)
        return [f.rule for f in self.judge.findings(hardware) if f.result == "fail"]


def test_a_lease_may_run_out_only_in_a_fault_on_that_unit():
    assert Run().failed(4.9) == []
    assert Run().failed(5.1) == ["leases"]
    assert Run(fault()).failed(5.1) == []
    assert Run(fault(target="agent")).failed(5.1) == []
    assert Run(fault(target="compute")).failed(5.1) == ["leases"]
    assert Run(fault(at_s=6)).failed(5.1) == ["leases"]


def test_a_fault_excuses_a_lease_until_the_unit_has_recovered():
    run = Run(fault(for_s=3))
    assert run.failed(5.1) == []
    run.exchange(6)
    run.judge.fell_back("sdr", 7)
    assert run.failed() == ["leases"]


@pytest.mark.parametrize(
    ("speed", "takes_s", "error", "failed"),
    [(1, 0.49, None, []), (1, 0.51, None, ["acks"]), (4, 1.9, None, []), (1, 0, "no", ["acks"])],
)
def test_acks_come_in_real_time_and_without_errors(speed, takes_s, error, failed):
    run = Run(speed=speed)
    assert (run.exchange(1, takes_s, error) is None) == (error is not None)
    assert run.failed() == failed


@pytest.mark.parametrize(("kind", "failed"), [("malformed", ["acks"]), ("freeze", [])])
def test_an_ack_that_never_comes_is_excused_only_while_its_process_is_out(kind, failed):
    run = Run(fault(kind))
    run.send(2)
    assert run.failed(3) == failed


def test_recovery_needs_a_schedule_that_was_sent_after_the_fault():
    run = Run(fault(for_s=2), recovery_s=1)
    run.exchange(2.9, takes_s=0.2)
    assert not run.judge.settled
    assert run.failed(4.1) == ["recovery_1"]
    run = Run(fault(for_s=2), recovery_s=1)
    run.exchange(3.9)
    assert run.judge.settled and run.failed(4.1) == []


def test_recovery_is_timed_from_the_last_of_overlapping_faults():
    run = Run(fault(for_s=2), fault(at_s=2, for_s=20), recovery_s=1)
    assert run.failed(3, 10, 22.5) == []
    run.exchange(22.6)
    assert run.judge.settled and run.failed() == []


def test_a_schedule_is_held_to_the_hub_in_the_scenario_and_not_to_its_own_word():
    run = Run()
    assert not run.judge.issued(replace(PLAN, hub_bandwidth_hz=2e3, bandwidth_hz=[1001]), 1)
    run.judge.unreadable("sdr", "ack: needs epoch", 1)
    assert run.failed() == ["capacity", "encoding"]


def test_the_mission_must_end_and_within_the_stated_factor():
    assert Run(latency_factor=0.9).failed() == ["latency"]
    assert Run().failed(hardware=Hardware(parse_scenario(HUB))) == ["delivery"]


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([fault("delay")], r"hil.fault\[1\]: .*delay_s go together"),
        ([fault("kill", probability=0.5)], "probability is for single messages"),
        ([fault("kill"), fault("freeze", at_s=5)], "move that freeze to 11 s or later"),
        ([fault(target="cpu")], "target: must be one of 'radio', 'compute'"),
    ],
)
def test_a_script_that_cannot_be_played_is_refused(faults, cause):
    with pytest.raises(InputError, match=cause):
        Run(*faults)
