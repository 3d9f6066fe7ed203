"""What each link really delivers: bits over the airtime that they took, a second at a time.

| Airtime      | Channel reports | What is learnt                                              |
|--------------|-----------------|-------------------------------------------------------------|
| reported     | fresh           | the radio's share of what the reports promise               |
| reported     | old, or none    | a sample of the channel itself                              |
| not reported | any             | the same, taking the bandwidth granted for the airtime      |

In the last case the unit may be a rate limiter. A user that got what `access_bps` allowed has
shown only a lower bound, so it is allowed more until it falls short.
"""

import math

import numpy as np

from eih_agent.control.channels import Channels
from eih_agent.control.columns import Columns, Indices, Saved
from eih_agent.control.compliance import Compliance
from eih_agent.control.ledger import Entry
from eih_agent.estimation.ratio import LearntRatio, Mask
from eih_agent.planning.problem import Floats

_WINDOW_S = 1.0
_FRESH_S, _RARE_S = 2.0, 300.0
_WILDEST = 3.0
_AT_THE_LIMIT = 0.85, 1.1  # of `access_bps`; headers and a shaper's rounding take some
_PROBE = 1.12
_MOST_HEADROOM = 2.0
_SURPRISE = 1.4
_SURPRISES_BELIEVED = 3
_LEAST_OF_GRANT = 0.25  # the edge of a user's turn is too short to judge it by


class Delivery:
    def __init__(
        self, columns: Columns, channels: Channels, share: LearntRatio, saved: Saved
    ) -> None:
        self._channels = channels
        self.share = share
        self.compliance = Compliance(columns)
        self.sharing: str = saved.get("sharing", "floors")
        self._planned_s: float = saved.get("planned_s", 0.0)
        self._judged_s: float = saved.get("judged_s", -math.inf)
        add = columns.add
        # Efficiency in the bandwidth granted, over that in the width which the SNR holds in.
        self.widening = add("widening", 1.0)
        self.headroom = add("access_headroom", 1.0)  # `access_bps` over the belief
        self.measured = add("access_measured")
        self._surprises = add("access_surprises")  # in a row; below 0 for bad ones
        self._hz, self._bps = add("granted_hz"), add("granted_bps")
        # What was granted up to the last plan, less what reports have covered.
        self._owed_hz_s, self._owed_bits = add("owed_hz_s"), add("owed_bits")
        self._had_data = add("had_data")
        self._window = [
            add(f"window.{name}")
            for name in ("bits", "airtime", "promised", "granted", "allowed", "timed")
        ]

    def save(self) -> Saved:
        return {"sharing": self.sharing, "planned_s": self._planned_s, "judged_s": self._judged_s}

    def granted(self, bandwidth_hz: Floats, access_bps: Floats, now: float) -> None:
        elapsed_s, self._planned_s = max(0.0, now - self._planned_s), now
        self._owed_hz_s += self._hz * elapsed_s
        self._owed_bits += self._bps * elapsed_s
        self._hz[:], self._bps[:] = bandwidth_hz, access_bps

    def add(self, entry: Entry, waiting: Mask, sharing: str | None, now: float) -> None:
        """Take a report of bits received. `waiting` says who of its users still has data."""
        users, received = entry.users, entry.rises["received_bits"]
        self.sharing = sharing or "floors"
        elapsed_s = max(0.0, now - self._planned_s)
        granted = self._owed_hz_s[users] + self._hz[users] * elapsed_s
        allowed = self._owed_bits[users] + self._bps[users] * elapsed_s
        self._owed_hz_s[users] -= granted
        self._owed_bits[users] -= allowed
        busy = self._had_data[users] * waiting * (not entry.first)
        self._had_data[users] = waiting
        self._channels.refresh()
        efficiency = self._channels.latest[users] * self.widening[users]
        timed = "airtime_hz_s" in entry.rises
        if timed:
            airtime = entry.rises["airtime_hz_s"]
            self.compliance.add(users, airtime, granted * busy, granted, timed)
        else:
            guess = np.divide(
                received, efficiency, out=np.zeros(len(busy)), where=efficiency > 1e-9
            )
            self.compliance.add(users, guess, granted * busy, granted, timed)
            if self.sharing == "weights":  # the radio chose who got the time
                guess /= np.maximum(self.share.value[users], 1e-9)
                granted = guess * (granted.sum() / max(guess.sum(), 1e-9))
            received, airtime = received * busy, granted * busy
        rises = received, airtime, airtime * efficiency, granted * busy, allowed * busy
        for column, rise in zip(self._window, rises, strict=False):
            column[users] += rise
        self._window[-1][users] = timed

    def forget(self, user: int) -> None:
        self.share.discount(user, 0.0)
        for column in (*self._window, self.measured):
            column[user] = 0.0

    def judge(self, now: float, asleep: Mask, store_full: bool, hub_hz: float) -> None:
        """Learn from the last second. Airtime that brought nothing counts with the next bits."""
        if (elapsed_s := now - self._judged_s) < _WINDOW_S - 1e-6:
            return
        self._judged_s = now
        self.compliance.judge(elapsed_s, hub_hz, self.sharing == "floors" and not store_full)
        bits, airtime, _, granted, _, timed = self._window
        ignored = (asleep & (bits == 0)) | (store_full & (timed == 0))
        ripe = (bits > 0) & (airtime > 0) & (airtime >= _LEAST_OF_GRANT * granted)
        if (users := np.flatnonzero(ripe & ~ignored)).size:
            self.measured[users] = 1.0
            self._learn(users, now)
        for column in self._window[:-1]:
            column[ripe | ignored] = 0.0

    def _learn(self, users: Indices, now: float) -> None:
        bits, airtime, promised, _, allowed, timed = (column[users] for column in self._window)
        channels, allowed = self._channels, allowed * (timed == 0)
        expected = promised * self.share.value[users]
        limited = (bits >= _AT_THE_LIMIT[0] * allowed) & (bits <= _AT_THE_LIMIT[1] * allowed)
        bits = np.where(limited, np.maximum(bits, expected), bits)
        probe = np.minimum(self.headroom[users] * _PROBE, _MOST_HEADROOM)
        self.headroom[users] = np.where(limited, probe, 1.0)

        age_s = now - channels.reported_s[users]
        stale = (age_s > _FRESH_S) & ((timed > 0) | (age_s < _RARE_S))
        if stale.any():
            scale = airtime * self.share.value[users] * self.widening[users]
            samples = bits / np.maximum(scale, 1e-9)
            # A grant that came late, or was not kept to, would make a wild sample.
            most = np.where(timed > 0, math.inf, _WILDEST * channels.mean[users])
            channels.add_measured(users[stale], np.minimum(samples, most)[stale], now)
            users = users[~stale]
            bits, expected, promised = bits[~stale], expected[~stale], promised[~stale]

        # A run of surprises is a new rate and not noise, so the past gives way.
        sign = 1.0 * (bits > _SURPRISE * expected) - (expected > _SURPRISE * bits)
        run = self._surprises[users]
        self._surprises[users] = run = np.where(run * sign > 0, run + sign, sign)
        self.share.discount(users[np.abs(run) >= _SURPRISES_BELIEVED], 0.25)
        self.share.add(users, bits, promised)
