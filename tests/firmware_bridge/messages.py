"""One message of every type, with every field. tests/samples/protocol-v1.json holds their bytes."""

from firmware_bridge.protocol import (
    Ack,
    Backhaul,
    Channel,
    Hello,
    Platform,
    Progress,
    Rejection,
    Schedule,
    UnitMessage,
)

SCHEDULE = Schedule(
    epoch=3,
    sequence=300,
    lease_s=5.0,
    hub_bandwidth_hz=600.0,
    hub_backhaul_bps=90.0,
    hub_compute_cps=3000.0,
    users=["cam", "gas", "tür"],
    bandwidth_hz=[500.0, 100.0, 0.0],
    access_bps=[2000.0, 100.0, 0.0],
    backhaul_bps=[80.0, 10.0, 0.0],
    compute_cps=[3000.0, 0.0, 0.0],
    eta=[0.75, 0.0, 1.0],
    lend_bandwidth=[0, 1],
    lend_backhaul=[1, 0],
    lend_compute=[0],
    paused=[2],
    reserve_bps=8.0,
    storage_bits=1e9,
    subchannel_hz=100.0,
    max_bandwidth_hz=[600.0, 250.0, 1e24],
    max_compute_cps=[1e24, 700.0, 1e24],
)
_BODIES = {
    "hello": Hello(["radio"], 3, 299),
    "ack": Ack(3, 300, "busy"),
    "channel": Channel(["cam", "cam"], [-90.5, -91.0], "rssi_dbm", [0.5, 0.0], -114.0),
    "progress": Progress(["cam"], *([float(number)] for number in range(1, 11))),
    "backhaul": Backhaul(5e5, True),
    "platform": Platform([1.0, -2.0, 120.0], 47.5, 8.25, 118.0, 0.5, 900.0),
}
MESSAGES = {kind: UnitMessage("sdr", 7, 1.5, body) for kind, body in _BODIES.items()} | {
    "schedule": SCHEDULE,
    "rejection": Rejection("ack: needs epoch"),
}
