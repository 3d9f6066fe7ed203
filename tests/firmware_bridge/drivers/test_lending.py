import math

import pytest

from firmware_bridge.drivers.lending import Account, lend

BUSY = math.inf


@pytest.mark.parametrize(
    ("demands", "order", "grants"),
    [
        ((BUSY, BUSY, BUSY), "", (1, 0, 2)),
        ((BUSY, BUSY, BUSY), "ba", (1, 1, 2)),
        ((BUSY, BUSY, 0), "ab", (4, 0, 2)),
        ((BUSY, BUSY, 0), "ba", (2.5, 1.5, 2)),  # b is at its cap
        ((BUSY, 0.25, 0.5), "ba", (3.25, 1.5, 2)),  # what b is offered and leaves goes on to a
    ],
)
def test_floors_stand_and_what_is_idle_goes_down_the_order(demands, order, grants):
    accounts = {"a": Account(1), "b": Account(0, cap=1.5), "c": Account(2)}
    for account, demand in zip(accounts.values(), demands, strict=True):
        account.demand = demand
    lend(accounts, order, 4)
    assert tuple(account.grant for account in accounts.values()) == grants


@pytest.mark.parametrize("writes", [0, 1, 3])
def test_the_quotas_that_writes_refill_are_paid_back(writes):
    account, total_s = Account(grant=0.3), 0.0
    for _ in range(300):
        used_s = account.quota * 0.1 * (2 + writes)  # two periods, and the refills
        account.book(used_s, 0.2, throttled=True)
        total_s += used_s
    assert total_s / 60 == pytest.approx(0.3, rel=0.01)
