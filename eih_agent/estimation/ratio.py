"""A ratio per user, such as cycles per bit, learnt from what the units say they did."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Floats

Mask: TypeAlias = NDArray[np.bool_]

_LEAST_BITS = 1e3  # with less evidence than this, the setting stands
_KEPT_BITS = 1e5  # evidence fades no further, so an idle user keeps what was learnt


class LearntRatio:
    """The quotient of two sums that fade together: an amount, and the bits that it came with."""

    def __init__(self, setting: Floats, amount: Floats, bits: Floats, most: float) -> None:
        self._setting, self._amount, self._bits = setting, amount, bits
        self._most = most
        self._value: Floats | None = None

    def add(self, users: NDArray[np.intp] | slice, amount: Floats, bits: Floats) -> None:
        self._amount[users] += amount
        self._bits[users] += bits
        self._value = None

    def fade(self, kept: float) -> None:
        plenty = self._bits > _KEPT_BITS
        np.multiply(self._amount, kept, out=self._amount, where=plenty)
        np.multiply(self._bits, kept, out=self._bits, where=plenty)
        self._value = None

    def forget(self, users: Mask | int) -> None:
        self._amount[users] = self._bits[users] = 0.0
        self._value = None

    @property
    def value(self) -> Floats:
        if self._value is None:
            known = self._bits > _LEAST_BITS
            ratio = np.divide(self._amount, self._bits, out=self._setting.copy(), where=known)
            self._value = np.minimum(ratio, self._most)
        return self._value

    @property
    def wants_evidence(self) -> Mask:
        return self._bits <= _KEPT_BITS
