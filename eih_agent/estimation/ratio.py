"""A ratio per user, such as cycles per bit, learnt from what the units say they did."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Floats

Mask: TypeAlias = NDArray[np.bool_]

_LEAST_BITS = 1e3  # with less evidence than this, the setting stands
_KEPT_BITS = 1e5  # evidence fades no further, so an idle user keeps what was learnt


class LearntRatio:
    """The quotient of two sums that fade together. Callers add to `amount` and `bits`."""

    def __init__(self, setting: Floats, amount: Floats, bits: Floats, most: float) -> None:
        self.setting, self.amount, self.bits = setting, amount, bits
        self._most = most

    def fade(self, kept: float) -> None:
        plenty = self.bits > _KEPT_BITS
        np.multiply(self.amount, kept, out=self.amount, where=plenty)
        np.multiply(self.bits, kept, out=self.bits, where=plenty)

    def forget(self, users: Mask | int) -> None:
        self.amount[users] = self.bits[users] = 0.0

    @property
    def value(self) -> Floats:
        known = self.bits > _LEAST_BITS
        ratio = np.divide(self.amount, self.bits, out=self.setting.copy(), where=known)
        return np.minimum(ratio, self._most)

    @property
    def wants_evidence(self) -> Mask:
        return self.bits <= _KEPT_BITS
