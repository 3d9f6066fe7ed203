"""Scenarios in which parking could harm a user that is alive, and whose finish to look at."""

from eih_agent.settings.load import parse_scenario

HUB = {"bandwidth_hz": "10 MHz", "backhaul_bps": "15 Mbit/s", "compute_cps": 8e9}
EVERYBODY = slice(None)


def user(name, megabits, **more):
    return {
        "id": name,
        "data_bits": megabits * 1e6,
        "cycles_per_bit": 30,
        "output_ratio": 0.05,
    } | more


def site(*users, hub=None, **tables):
    return parse_scenario({"hub": HUB | (hub or {}), "user": list(users)} | tables)


BULK = user("bulk", 8000, spectral_efficiency=10)
CROWD = [user(f"s{n}", 40 + 10 * n, snr_db=10 + n) for n in range(12)]

LIVE_USERS = {
    "a priority alarm on a weak link": (
        site(BULK, user("alarm", 2, spectral_efficiency=0.09, priority=1)),
        1,
    ),
    "one weak user among idle ones that were never heard": (
        site(
            user("far", 20, spectral_efficiency=0.1),
            *(user(f"idle{n}", 0) for n in range(4)),
            event=[{"user": f"idle{n}", "silent": True} for n in range(4)],
        ),
        0,
    ),
    "a priority user awake for 2 s a minute, with 1 s delays": (
        site(
            BULK | {"data_bits": 3e10},
            user("sleeper", 60, spectral_efficiency=4, priority=1),
            event=[{"user": "sleeper", "asleep_s": 58, "awake_s": 2}],
            simulation={"report_delay_s": 1, "apply_delay_s": 1},
        ),
        1,
    ),
    "twelve users on four subchannels, SNR only on transmission": (
        site(
            *CROWD,
            hub={"bandwidth_hz": 2e6, "subchannel_hz": 5e5},
            simulation={"snr_on_transmission": True},
        ),
        EVERYBODY,
    ),
    "twelve fading users, SNR once a minute": (
        site(*CROWD, hub={"bandwidth_hz": 2e6}, simulation={"snr_every_s": 60}),
        EVERYBODY,
    ),
}
