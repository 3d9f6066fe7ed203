"""When each reading is sent, and how it is dated.

| Input                | Sent                           | The agent dates a sample            |
|----------------------|--------------------------------|-------------------------------------|
| live                 | as it comes                    | on arrival                          |
| saved                | at once, in order of time      | as if the file had just ended       |
| saved, with a speed  | at the file's pace, times that | on arrival                          |
"""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import itemgetter

import structlog

from firmware_bridge.protocol import Channel, Platform
from firmware_bridge.protocol.limits import MAX_USERS, valid_id
from firmware_bridge.sources.devices import DeviceMap
from firmware_bridge.sources.feeds import TURN_S, Feed
from firmware_bridge.sources.outputs import Outlet
from firmware_bridge.sources.reading import Account, Reading

Dated = tuple[float, Channel | Platform]

_LIVE_WAIT_S = 1.0  # A report that waits longer is stale, and holds up fresh ones.
_QUIET_S = 30.0
_BATCH_SAMPLES = 1000
_OLDEST_S = 1e12


class NotTaken(Exception):
    """The agent stopped taking the reports of a saved file."""


class Delivery:
    """Without `dating`, even a saved file goes out as it is read."""

    def __init__(
        self,
        outlet: Outlet,
        devices: DeviceMap,
        account: Account,
        *,
        dating: bool,
        speed: float | None,
        wait_s: float,
    ) -> None:
        self._outlet, self._devices, self._account = outlet, devices, account
        self._dating, self._speed, self._wait_s = dating, speed, wait_s
        self._past: list[Reading] = []
        self._worry_at = time.monotonic() + _QUIET_S
        self.platform_reports = 0
        self.channel_samples = 0
        self.samples_by_user: Counter[str] = Counter()

    def run(self, feed: Feed, readings: Iterable[Reading]) -> None:
        def idle() -> None:
            if feed.live and self._past:  # a followed file has caught up
                self._send_past()
            self._outlet.serve()
            if feed.live and time.monotonic() > self._worry_at:
                # A wrong port, baud rate or kind would otherwise look just like success.
                self._worry_at = math.inf
                skipped, advice = dict(self._account.skipped), self._account.if_silent
                structlog.get_logger().warning("nothing_to_report", skipped=skipped, advice=advice)

        feed.idle = idle
        for time_s, report in readings:
            if not (named := self._named(report)):
                continue
            if self._dating and not feed.live:
                self._past.append(Reading(time_s, named))
            elif not self._send(named, _LIVE_WAIT_S):
                self._account.skip("the agent was away")
        self._send_past()
        self._outlet.serve()

    def _named(self, report: Channel | Platform) -> Channel | Platform | None:
        if isinstance(report, Platform):
            return report
        users = [self._devices.user_of(device) for device in report.users]
        if all(map(valid_id, users)):
            return replace(report, users=users)
        self._account.skip("id too long or unprintable")
        return None

    def _send_past(self) -> None:
        past, self._past = in_order(self._past), []
        if past:
            for report in at_once(past) if self._speed is None else self._paced(past, self._speed):
                if not self._send(report, self._wait_s):
                    raise NotTaken

    def _paced(self, past: list[Dated], speed: float) -> Iterator[Channel | Platform]:
        started = time.monotonic()
        for time_s, report in past:
            due = started + (time_s - past[0][0]) / speed
            self._outlet.serve()
            while (left_s := due - time.monotonic()) > 0:
                time.sleep(min(left_s, TURN_S))
                self._outlet.serve()
            yield report

    def _send(self, report: Channel | Platform, wait_s: float) -> bool:
        self._worry_at = time.monotonic() + _QUIET_S
        if not self._outlet.send(report, wait_s):
            return False
        if isinstance(report, Platform):
            self.platform_reports += 1
            return True
        self.channel_samples += len(report.users)
        for user in report.users:
            if user in self.samples_by_user or len(self.samples_by_user) < MAX_USERS:
                self.samples_by_user[user] += 1
        return True


def in_order(readings: Iterable[Reading]) -> list[Dated]:
    """Oldest first, by when each was taken. With no times, a user's samples are a second apart."""
    dated: list[Dated] = []
    now_s = 0.0
    heard: set[str] = set()  # at `now_s`
    for time_s, report in readings:
        users = report.users if isinstance(report, Channel) else ()
        if time_s is None:
            time_s = now_s if heard.isdisjoint(users) else now_s + 1
        if time_s != now_s:
            now_s, heard = time_s, set()
        heard.update(users)
        if isinstance(report, Channel) and report.ages_s:
            time_s, report = time_s - report.ages_s[0], replace(report, ages_s=None)
        dated.append((time_s, report))
    return sorted(dated, key=itemgetter(0))


def at_once(past: list[Dated]) -> Iterator[Channel | Platform]:
    """Reports that leave the agent as it would be had it listened until the last one."""
    end_s = past[-1][0]
    users: list[str] = []
    values: list[float] = []
    ages_s: list[float] = []
    rates: list[float] = []
    for place, (time_s, report) in enumerate(past, 1):
        age_s = min(end_s - time_s, _OLDEST_S)
        if isinstance(report, Platform):
            left_s = report.endurance_s and max(0.0, report.endurance_s - age_s)
            yield replace(report, endurance_s=left_s)
            continue
        users += report.users
        values += report.values
        ages_s += [age_s] * len(report.users)
        rates += report.rates_bps or [0.0] * len(report.users)
        if place < len(past):
            next_s, following = past[place]
            more = len(following.users) if isinstance(following, Channel) else MAX_USERS
            # The agent averages the samples of one instant only if they come together.
            if len(users) + more <= (MAX_USERS if next_s == time_s else _BATCH_SAMPLES):
                continue
        rates_bps = rates if any(rates) else None
        yield replace(report, users=users, values=values, ages_s=ages_s, rates_bps=rates_bps)
        users, values, ages_s, rates = [], [], [], []
