"""A ratio per user, such as cycles per bit, learnt from what the units say they did."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Floats

Mask: TypeAlias = NDArray[np.bool_]

_LEAST_BITS = 1e3  # with less evidence than this, the setting stands
_KEPT_BITS = 1e5  # evidence fades no further, so an idle user keeps what was learnt
_CONVINCING_BITS = 1e6  # four of the relay's chunks


class LearntRatio:
    """The quotient of two sums that fade together: an amount, and the bits that it came with."""

    def __init__(
        self, setting: Floats, amount: Floats, bits: Floats, most: float, useless: float = np.inf
    ) -> None:
        """A ratio of `useless` or more would end the evidence, so it must be convincing."""
        self._setting, self._amount, self._bits = setting, amount, bits
        self._most, self._useless = most, useless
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

    def discount(self, users: Mask | NDArray[np.intp] | int, kept: float) -> None:
        self._amount[users] *= kept
        self._bits[users] *= kept
        self._value = None

    @property
    def value(self) -> Floats:
        if self._value is None:
            known = self.measured
            ratio = np.divide(self._amount, self._bits, out=self._setting.copy(), where=known)
            if (doubted := ratio >= self._useless).any():
                said = np.where(doubted, np.minimum(self._bits / _CONVINCING_BITS, 1.0), 1.0)
                ratio = ratio * said + self._setting * (1 - said)
            self._value = np.minimum(ratio, self._most)
        return self._value

    @property
    def measured(self) -> Mask:
        return self._bits > _LEAST_BITS

    @property
    def wants_evidence(self) -> Mask:
        return self._bits <= _KEPT_BITS
