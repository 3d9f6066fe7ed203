"""The hardware model under fixed schedules, with no controller."""

import math

import numpy as np
import pytest

from eih_agent import InputError
from eih_agent.settings.load import parse_scenario
from eih_agent.simulation import hardware as hardware_module
from eih_agent.simulation.audit import AuditError
from eih_agent.simulation.hardware import Hardware
from firmware_bridge.protocol import Backhaul, Channel, Schedule
from firmware_bridge.protocol.reports import ROLES

HUB = {"bandwidth_hz": 1e6, "backhaul_bps": 1e6, "compute_cps": 1e9}
USER = {"data_bits": 1e7, "cycles_per_bit": 1000, "output_ratio": 0.1, "spectral_efficiency": 2}


def told(hub=None, user=None, tables=None, base=None, **shares):
    """Two like users, a and b, under one schedule. What is not given is 0."""
    users = [USER | (user or {}) | {"id": name} for name in "ab"]
    document = {"hub": HUB | (hub or {}), "user": users, **(tables or {})}
    hardware = Hardware(parse_scenario(document, base=base))
    columns = ("bandwidth_hz", "access_bps", "backhaul_bps", "compute_cps", "eta")
    fields = {name: [0.0, 0.0] for name in columns} | shares
    for role in ROLES:
        hardware.apply(role, Schedule(1, 1, 5, 1e6, 1e6, 1e9, ["a", "b"], **fields))
    return hardware


def run(hardware, seconds):
    reports = []
    while hardware.now < seconds and not hardware.finished:
        hardware.advance(hardware.next_report_s)
        reports.append([report for _, report in hardware.reports()])
    return reports


@pytest.mark.parametrize(
    ("hertz", "bps", "cps", "eta", "latency_s"),
    [
        (1.3e5, 5e5, 5e8, 0.5, 1e7 / 2.6e5),
        (5e5, 5e5, 3e8, 1.0, 1e10 / 3e8),
        (5e5, 3e5, 0, 0.0, 1e7 / 3e5),
    ],
)
def test_fixed_shares_take_the_time_of_proposition_1(hertz, bps, cps, eta, latency_s):
    shares = {"bandwidth_hz": hertz, "backhaul_bps": bps, "compute_cps": cps, "eta": eta}
    hardware = told(**{name: [value] * 2 for name, value in shares.items()})
    run(hardware, 100)
    assert hardware.latency_s == pytest.approx(latency_s, rel=1e-5)


def test_what_is_idle_is_lent_in_order_and_only_to_those_listed():
    hardware = told(
        bandwidth_hz=[1e5, 1e5], lend_bandwidth=[1, 0], lend_compute=[1], lend_backhaul=[0]
    )
    run(hardware, 1)
    totals = hardware.totals
    assert totals.received_bits == pytest.approx([2e5, 1.8e6])
    assert totals.computed_bits == pytest.approx([0, 1e6])
    assert totals.sent_bits == pytest.approx([2e5, 1e5])


def test_nothing_is_received_while_storage_is_full():
    hardware = told({"storage_bits": 3e6}, bandwidth_hz=[5e5, 5e5])
    run(hardware, 5)
    assert hardware.totals.received_bits == pytest.approx([1.5e6, 1.5e6])


def test_a_slower_link_slows_every_floor_and_reports_itself_saturated():
    slow = {"event": [{"at_s": 1, "backhaul_bps": 2e5}]}
    hardware = told(tables=slow, bandwidth_hz=[5e5, 5e5], backhaul_bps=[3e5, 1e5])
    first, second = run(hardware, 2)
    assert (first[-1], second[-1]) == (Backhaul(4e5, False), Backhaul(2e5, True))
    assert hardware.totals.sent_bits == pytest.approx([4.5e5, 1.5e5])


def test_a_row_holds_until_the_next_is_learnt_afterwards_and_the_trace_repeats(tmp_path):
    (tmp_path / "snr.csv").write_text("time_s,user,snr_db\n0,a,0\n2,a,10\n0,b,20\n1,b,-10\n")
    traces = {"traces": {"channel": "snr.csv"}}
    hardware = told(tables=traces, base=tmp_path, bandwidth_hz=[1e3, 0])
    heard = [
        dict(zip(report.users, np.round(report.values), strict=True))
        for reports in run(hardware, 6)
        for report in reports
        if isinstance(report, Channel)
    ]
    assert heard[:4] == [{"b": 20}, {"a": 0, "b": -10}, {"b": 20}, {"a": 10, "b": -10}]
    assert hardware.totals.received_bits[0] == pytest.approx(1e3 * (4 + 2 * math.log2(11)))


def test_fading_is_rayleigh_around_the_mean():
    fading = {"spectral_efficiency": None, "snr_db": 10}
    world = told(user=fading).world
    snr = np.array([sample.snr for _ in range(5000) for sample in world.take_samples()])
    assert (snr.mean(), np.log2(1 + snr).mean()) == pytest.approx((10, 2.906515), rel=0.02)


@pytest.mark.parametrize(
    ("fault", "law"),
    [
        (lambda moved: moved._replace(airtime_hz_s=moved.airtime_hz_s * 2), "airtime"),
        (lambda moved: moved._replace(cycles=moved.cycles + 1e9), "cycles"),
        (lambda moved: moved._replace(sent_bits=moved.sent_bits + 1e6), "bits sent"),
        (lambda moved: moved._replace(computed_bits=moved.computed_bits + 1e7), "empty queue"),
        (lambda moved: moved._replace(received_bits=moved.received_bits + 2e6), "bits stored"),
    ],
)
def test_the_audit_catches_a_model_that_cheats(monkeypatch, fault, law):
    honest = hardware_module.flows
    monkeypatch.setattr(hardware_module, "flows", lambda *args: fault(honest(*args)))
    with pytest.raises(AuditError, match=law):
        run(told({"storage_bits": 3e6}, bandwidth_hz=[5e5, 5e5]), 1)


def test_the_audit_catches_lost_bits_and_an_overfull_schedule():
    hardware = told(bandwidth_hz=[5e5, 5e5])
    run(hardware, 1)
    hardware.backlog.raw_bits[0] -= 1
    with pytest.raises(AuditError, match="unaccounted"):
        run(hardware, 2)
    with pytest.raises(AuditError, match="bandwidth scheduled"):
        told(bandwidth_hz=[5e5, 6e5])


def test_events_begin_repeat_and_end():
    events = [
        {"at_s": 1, "for_s": 0.35, "every_s": 0.1, "add_bits": 1000, "user": "b"},
        {"at_s": 1, "for_s": 3, "compute_cps": 5e8},
        {"at_s": 2, "for_s": 1, "compute_cps": 1e8},
    ]
    hardware, seen = told(tables={"event": events}), []
    for second in range(1, 5):
        run(hardware, second)
        seen.append(hardware.world.compute_cps)
    assert seen == [5e8, 1e8, 5e8, 1e9]
    assert list(hardware.offered_bits) == [1e7, 1e7 + 4000]


@pytest.mark.parametrize(
    ("event", "complaint"),
    [
        ({"at_s": 1}, "nothing happens"),
        ({"user": "c", "silent": True}, r"event\[1\]: no \[\[user\]\] has the id 'c'"),
        ({"joins": True}, "needs the user"),
        ({"add_bits": 1, "every_s": 1}, "needs for_s"),
        ({"snr_db": 1, "spectral_efficiency": 1}, "keep only one"),
    ],
)
def test_a_wrong_event_says_what_is_wrong(event, complaint):
    with pytest.raises(InputError, match=complaint):
        told(tables={"event": [event]})


class TestImperfections:
    def heard(self, seconds, **simulation):
        """The users of each interval's channel report. Only a sends."""
        hardware = told(tables={"simulation": simulation}, bandwidth_hz=[1e5, 0])
        return [
            "".join(user for r in reports if isinstance(r, Channel) for user in r.users)
            for reports in run(hardware, seconds)
        ]

    def test_snr_may_be_rare_or_come_only_with_data(self):
        assert self.heard(5, snr_every_s=3) == ["ab", "", "", "ab", ""]
        assert self.heard(2, snr_on_transmission=True) == ["a", "a"]

    def test_schedules_and_reports_may_be_late(self):
        late = {"simulation": {"apply_delay_s": 0.4, "report_delay_s": 1.5}}
        hardware = told(tables=late, bandwidth_hz=[1e5, 0])
        *nothing, first = run(hardware, 2.5)
        assert (nothing, hardware.now) == ([[], []], 2.5)
        assert first[1].received_bits == pytest.approx([0.6 * 2e5, 0])

    @pytest.mark.parametrize(("steps", "rate"), [([3, 1.5, 1], 1.5), ([1, 2], 2), ([2.5], 0)])
    def test_a_radio_takes_the_highest_step_that_the_channel_carries(self, steps, rate):
        simulation = {"rate_steps": steps, "reports_airtime": False}
        [reports] = run(told(tables={"simulation": simulation}, bandwidth_hz=[1e5, 0]), 1)
        assert reports[1].received_bits == pytest.approx([rate * 1e5, 0])
        assert reports[1].airtime_hz_s is None

    @pytest.mark.parametrize("steps", [[], 2, [0], ["fast"], [1] * 257])
    def test_wrong_steps_are_refused(self, steps):
        with pytest.raises(InputError, match="rate_steps"):
            told(tables={"simulation": {"rate_steps": steps}})

    @pytest.mark.parametrize(
        ("stops", "ceiling_bps", "rate_bps"),
        [(False, None, 3e6), (True, None, 1e6), (False, 2e6, 2e6)],
    )
    def test_the_link_carries_all_it_may(self, stops, ceiling_bps, rate_bps):
        tables = {"simulation": {"stops_at_grant": stops}, "event": [{"backhaul_bps": 3e6}]}
        hardware = told(
            user={"spectral_efficiency": 8},
            tables=tables,
            lend_bandwidth=[0],
            lend_backhaul=[0],
            max_backhaul_bps=ceiling_bps,
        )
        assert run(hardware, 1)[0][-1] == Backhaul(rate_bps, True)

    def test_a_sleeper_sends_only_while_it_is_awake(self):
        sleeps = {"event": [{"at_s": 1, "user": "a", "asleep_s": 2.5, "awake_s": 0.3}]}
        hardware = told(tables=sleeps, bandwidth_hz=[1e5, 1e5])
        run(hardware, 8)
        assert hardware.totals.received_bits == pytest.approx([1.6 * 2e5, 8 * 2e5])
