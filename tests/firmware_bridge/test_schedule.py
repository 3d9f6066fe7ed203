from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from firmware_bridge.protocol import decode_from_agent, encode, fallback, shrink_first
from tests.firmware_bridge.messages import SCHEDULE

PLAIN = replace(SCHEDULE, subchannel_hz=None, max_bandwidth_hz=None, max_compute_cps=None)


def test_the_fallback_shares_equally_among_users_that_are_not_paused():
    shares = fallback(PLAIN)
    assert shares.bandwidth_hz == approx([300, 300, 0])
    assert shares.access_bps == approx([1200, 300, 0])
    assert shares.backhaul_bps == approx([45, 45, 0])
    assert shares.compute_cps == approx([1500, 1500, 0])
    assert (shares.version, shares.eta, shares.lend_compute) == ((3, 300), PLAIN.eta, [0])


def test_the_fallback_keeps_to_caps_and_whole_subchannels():
    assert fallback(SCHEDULE).bandwidth_hz == [300, 200, 0]
    assert fallback(SCHEDULE).compute_cps == approx([1500, 700, 0])
    assert fallback(replace(PLAIN, subchannel_hz=110, paused=[])).bandwidth_hz == [220, 220, 110]


def test_the_fallback_serves_a_user_that_had_no_share():
    shares = fallback(replace(PLAIN, paused=[], lend_bandwidth=[]))
    assert shares.access_bps[2] == approx(200 * 2100 / 600)
    assert shares.lend_bandwidth == [0, 1, 2]


@given(st.floats(0, 1e12), st.none() | st.floats(1e-3, 1e6), st.sets(st.integers(0, 2)))
def test_the_fallback_is_a_valid_schedule_within_the_hub(total, step, paused):
    last = replace(SCHEDULE, hub_bandwidth_hz=total, subchannel_hz=step, paused=list(paused))
    shares = fallback(last)
    assert decode_from_agent(encode(shares)) == shares
    assert all(shares.bandwidth_hz[index] == shares.compute_cps[index] == 0 for index in paused)


def test_shrink_first_frees_a_leavers_share_and_skips_what_stays():
    changes = shrink_first({"grows": 1, "stays": 2, "leaves": 3}, {"grows": 4, "stays": 2})
    assert changes == [("leaves", 0), ("grows", 4)]


SHARES = st.dictionaries(st.sampled_from("abcde"), st.integers(0, 9))


@given(SHARES, SHARES)
def test_shrink_first_arrives_without_overshooting(old, new):
    state = dict(old)
    for user, share in shrink_first(old, new):
        state[user] = share
        assert sum(state.values()) <= max(sum(old.values()), sum(new.values()))
    assert state == dict.fromkeys(old, 0) | new
