"""CPU quotas that keep floors and lend what is idle, in order. No I/O; amounts are in cores.

Weights cannot do this: they know no order, and two busy processes on two cores never meet, so
each gets the same whatever its weight. So every user has a quota, set again from what was used.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_HEADROOM = 1.15  # kept free above a user's recent use, so that it can show that it wants more
_PAYBACK_S = 0.5
_TICKS_S = 0.02  # the kernel stops a process only at a tick, which a small share must pay back too


@dataclass(slots=True)
class Account:
    floor: float = 0.0
    cap: float = math.inf
    grant: float = 0.0
    demand: float = math.inf
    debt_s: float = 0.0
    _last_demand: float = 0.0

    @property
    def quota(self) -> float:
        """The kernel refills a quota whenever it is written, so what that gave is taken back."""
        return max(0.0, self.grant - self.debt_s / _PAYBACK_S)

    def book(self, used_s: float, span_s: float, throttled: bool) -> None:
        demand = math.inf if throttled else _HEADROOM * used_s / span_s
        # One quiet step is not idleness: the hub's total may have stopped it before its own quota.
        self.demand, self._last_demand = max(demand, self._last_demand), demand
        debt_s = self.debt_s + used_s - self.grant * span_s
        self.debt_s = min(max(0.0, debt_s), self.grant * _PAYBACK_S + _TICKS_S)


def lend(accounts: Mapping[str, Account], order: Sequence[str], total: float) -> None:
    """Grant each its floor, and offer each in `order` all that those before it leave idle."""
    idle = total
    for account in accounts.values():
        account.grant = min(account.floor, account.cap)
        idle -= min(account.grant, account.demand)
    for key in order:
        account = accounts[key]
        taken = min(account.grant, account.demand)
        account.grant = max(account.grant, min(account.cap, taken + idle))
        idle -= min(account.grant, account.demand) - taken
