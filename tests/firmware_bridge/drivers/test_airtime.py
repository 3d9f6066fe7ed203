"""The limits on a medium worked out here: equal rates for all who ask, until the air is full."""

import math
import random
from operator import truediv
from statistics import mean

import pytest

from firmware_bridge.drivers.airtime import Air, Claim
from firmware_bridge.drivers.senders import Arrivals

RATES = [12e6, 4e6, 1.5e6]
STEP_S = 0.2


def carried(wanted, rates, shared, parts=None):
    if not shared:
        return list(map(min, wanted, rates))
    low, high = 0.0, max(rates)
    for _ in range(25):
        pace = (low + high) / 2
        bps = [min(want, pace) for want in wanted]
        full = sum(parts(bps) if parts else map(truediv, bps, rates)) > 1
        low, high = (low, pace) if full else (pace, high)
    return [min(want, low) for want in wanted]


def deliver(air, got):
    pairs = zip(got, air.limits().values(), strict=True)
    came = (Arrivals(x * STEP_S, int(x * STEP_S / 12e3), x >= most) for x, most in pairs)
    air.step(STEP_S, dict(enumerate(came)))


def run(air, shares, seconds, rates=RATES, shared=True, offered=(math.inf,) * 3, radio=None):
    """Each sender's part of the time, and its bits over the airtime reported."""
    air.grant({n: Claim(share, 1.0, math.inf) for n, share in enumerate(shares)})
    dice, bits, airtime_s = random.Random(1), [0.0] * 3, [1e-9] * 3
    for _ in range(round(seconds / STEP_S)):
        limits, luck = air.limits(), [rate * dice.uniform(0.9, 1.1) for rate in rates]
        got = carried([min(limits[n], offered[n]) for n in range(3)], luck, shared)
        came = (
            Arrivals(x * STEP_S, int(x * STEP_S / 12e3), x == limits[n], x * STEP_S)
            for n, x in enumerate(got)
        )
        air.step(STEP_S, dict(enumerate(came)))
        for n, time_s in air.take_airtime().items():
            airtime_s[n] += time_s
        for n in range(3):
            bits[n] += got[n] * STEP_S
            if radio:
                air.hear(n, radio[n])
    used = [b / rate / seconds for b, rate in zip(bits, rates, strict=True)]
    return used, [b / time_s for b, time_s in zip(bits, airtime_s, strict=True)]


@pytest.mark.parametrize("radio", [None, [24e6, 6e6, 2e6]])
@pytest.mark.parametrize("shares", [[0.6, 0.3, 0.1], [0.2, 0.2, 0.6], [1 / 3] * 3])
def test_shares_are_of_time_and_each_rate_is_learnt(shares, radio):
    air = Air(range(3), one_channel=bool(radio))
    run(air, shares, 25, radio=radio)
    used, learnt = run(air, shares, 32, radio=radio)
    assert used == pytest.approx(shares, rel=0.15) and learnt == pytest.approx(RATES, rel=0.2)


def test_air_spent_by_the_clock_is_charged_to_its_sender():
    """As rate control's probes are: the middle sender's first 400 kbit/s cost it double."""

    def parts(bps):
        return [bps[0] / RATES[0], (bps[1] + min(bps[1], 4e5)) / RATES[1], bps[2] / RATES[2]]

    air, shares, used = Air(range(3), one_channel=True), [0.5, 0.3, 0.2], []
    air.grant({n: Claim(share, 1.0, math.inf) for n, share in enumerate(shares)})
    for _ in range(round(90 / STEP_S)):
        limits = list(air.limits().values())
        got = carried(limits, RATES, True, parts)
        deliver(air, got)
        used.append(parts(got))
    assert list(map(mean, zip(*used[len(used) // 3 :], strict=True))) == pytest.approx(
        shares, rel=0.15
    )


@pytest.mark.parametrize("first", range(3))
def test_a_sender_with_nearly_all_the_air_gets_it(first):
    shares = [0.99 if n == first else 0.005 for n in range(3)]
    assert run(Air(range(3)), shares, 40)[0][first] > 0.9


def test_the_time_of_a_sender_with_little_to_send_is_lent_until_it_has_more():
    air, shares = Air(range(3), one_channel=True), [0.99, 0.005, 0.005]
    run(air, shares, 10)
    assert sum(run(air, shares, 30, offered=(2e5, math.inf, math.inf))[0]) > 0.9
    assert run(air, shares, 30)[0][0] > 0.85


def test_a_link_that_changes_is_followed():
    air, shares, later = Air(range(3), one_channel=True), [0.5, 0.3, 0.2], [12e6, 1.5e6, 3e6]
    run(air, shares, 30), run(air, shares, 40, later)
    assert run(air, shares, 32, later)[0] == pytest.approx(shares, rel=0.2)


@pytest.mark.parametrize(("rates", "seconds"), [(RATES, 28), (RATES, 240), ([4e6] * 3, 240)])
def test_separate_links_lose_next_to_nothing(rates, seconds):
    used, learnt = run(Air(range(3)), [0.6, 0.3, 0.1], seconds, rates, shared=False)
    assert min(used) > 0.965 and learnt == pytest.approx(rates, rel=0.1)


def test_a_sender_that_overshoots_a_cut_repays_it():
    """As TCP does with a full window: the slow sender heeds no limit for four seconds."""
    air, shares, used = Air(range(3), one_channel=True), [0.5, 0.3, 0.2], []
    run(air, shares, 50, radio=RATES)
    for step in range(round(60 / STEP_S)):
        limits = list(air.limits().values())
        wanted = [*limits[:2], math.inf if step * STEP_S < 4 else limits[2]]
        got = carried(wanted, RATES, True)
        deliver(air, got)
        used.append(got[2] / RATES[2])
    assert mean(used) == pytest.approx(shares[2], rel=0.04)
