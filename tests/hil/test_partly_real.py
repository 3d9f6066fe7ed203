"""Real units' reports, booked into the model."""

import pytest

from eih_agent.control.controller import Controller
from eih_agent.hil.partly_real import PartlyRealHardware
from eih_agent.settings.load import parse_scenario
from firmware_bridge.protocol import Progress, UnitMessage

USER = {"id": "cam", "data_bits": 1000, "cycles_per_bit": 10, "output_ratio": 0.1}
SCENARIO = parse_scenario(
    {
        "hub": {"bandwidth_hz": 1e3, "backhaul_bps": 100, "compute_cps": 1e5},
        "user": [USER | {"spectral_efficiency": 1, "eta": 1}],
    }
)


@pytest.fixture
def hub():
    return PartlyRealHardware(SCENARIO)


def tell(hub, unit, boot=1, time_s=0, **totals):
    report = Progress(["stranger", "cam"], **{name: [99, bits] for name, bits in totals.items()})
    hub.take_progress(UnitMessage(unit, boot, time_s, report), report)
    return [level.item() for level in hub.backlog]


def test_emulated_stages_get_what_the_real_radio_received_and_no_more(hub):
    tell(hub, "sdr", received_bits=300)
    schedule = Controller(SCENARIO).step(0)
    for role in ("radio", "compute", "backhaul"):
        hub.apply(role, schedule)
    hub.advance(1)
    assert hub.measured == {"radio"}
    assert hub.totals.computed_bits == pytest.approx([300])
    assert hub.totals.sent_bits == pytest.approx([30])
    assert hub.backlog.waiting_bits == [700]


def test_repeats_late_messages_restarts_and_resets_miscount_nothing(hub):
    assert tell(hub, "sdr", time_s=2, received_bits=300) == [700, 300, 0]
    assert tell(hub, "sdr", time_s=2, received_bits=300) == [700, 300, 0]
    assert tell(hub, "sdr", time_s=1, received_bits=100) == [700, 300, 0]
    assert tell(hub, "sdr", time_s=3, received_bits=310) == [690, 310, 0]
    assert tell(hub, "sdr", boot=2, received_bits=40) == [650, 350, 0]
    assert tell(hub, "sdr", boot=2, received_bits=0) == [650, 350, 0]
    assert tell(hub, "sdr", boot=2, received_bits=5000) == [0, 1000, 0]


def test_a_report_that_overtakes_the_stage_before_it_stays_owed(hub):
    tell(hub, "modem", sent_bits=700, sent_raw_bits=600)
    tell(hub, "cpu", computed_bits=400, output_bits=100)
    assert tell(hub, "sdr", received_bits=200) == [800, 0, 0]
    assert hub.totals.output_bits == [50]
    hub.advance(0.5)
    assert tell(hub, "sdr", received_bits=1000) == [0, 0, 0]
    assert hub.latency_s == 0.5
    hub.reports()  # which audits that no bit was made or lost


def test_cycles_alone_count_only_while_there_is_data_to_spend_them_on(hub):
    tell(hub, "cgroup", cycles=1e6)
    assert tell(hub, "sdr", received_bits=500) == [500, 500, 0]
    assert tell(hub, "cgroup", cycles=1e6 + 2000) == [500, 300, 20]


def test_a_modem_that_cannot_tell_raw_from_output_sends_output_first(hub):
    tell(hub, "sdr", received_bits=500)
    tell(hub, "cpu", computed_bits=200)
    assert tell(hub, "modem", sent_bits=50) == [500, 270, 0]
