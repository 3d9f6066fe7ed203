"""The share of its set speed that the processor really gives, as when it is throttled."""

import math
from dataclasses import dataclass

_WINDOW_S = 1.0
_SILENT_S = 3.0
_SETTING_S = 1.0  # the setting counts as this much evidence
_NOISE = 0.05
_LEAST_SHARE = 0.02


@dataclass(slots=True)
class CpuEstimator:
    """Only a time in which the processor always had work shows its speed."""

    done_s: float = 0.0  # cycles in such times, as seconds at the set speed
    taken_s: float = 0.0
    window_cycles: float = 0.0
    window_s: float = 0.0
    window_offered: float = 0.0  # the cycles that it had work for
    unheard_s: float = math.inf

    def add(self, cycles: float) -> None:
        self.window_cycles += cycles
        self.unheard_s = 0.0

    def advance(self, elapsed_s: float, offered_cps: float | None, memory_s: float) -> None:
        """`offered_cps` is what it could have spent, or None if it may have run out of work."""
        self.window_s += elapsed_s
        self.window_offered += elapsed_s * (offered_cps or -math.inf) if elapsed_s else 0.0
        if self.window_s >= _WINDOW_S - 1e-6:
            kept = math.exp(-self.window_s / memory_s)
            self.done_s, self.taken_s = self.done_s * kept, self.taken_s * kept
            if self.window_offered > 0 and self.unheard_s < _SILENT_S:
                self.done_s += self.window_s * self.window_cycles / self.window_offered
                self.taken_s += self.window_s
            self.window_cycles = self.window_s = self.window_offered = 0.0
        self.unheard_s += elapsed_s

    @property
    def measured(self) -> bool:
        return self.taken_s > _SETTING_S

    @property
    def share(self) -> float:
        """Never above 1: the setting is also the operator's limit."""
        setting_s = max(0.0, 3 * _SETTING_S - self.taken_s)
        share = (self.done_s + setting_s) / (self.taken_s + setting_s)
        return 1.0 if share > 1 - _NOISE else max(share, _LEAST_SHARE)
