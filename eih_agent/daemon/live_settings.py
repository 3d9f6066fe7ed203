"""The settings in force, and the ways in which they change.

| Change                | Takes effect                  | If the disk fails                   |
|-----------------------|-------------------------------|-------------------------------------|
| a ground command      | when it has been saved        | it is refused                       |
| an edit to the file   | at the start, or on SIGHUP    | it holds, and is saved when it can  |
| a roll-back           | when its trial runs out       | the same                            |

The last two repeat themselves after a restart, so they need not wait for the disk.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import structlog

from eih_agent.control.alerts import Alert, alert
from eih_agent.daemon.ground.roles import Holder
from eih_agent.daemon.mission import Mission, machine_boot
from eih_agent.errors import InputError
from eih_agent.record.controller import RecordingController
from eih_agent.record.writer import BackgroundRecorder, open_recorder
from eih_agent.settings import edits
from eih_agent.settings.fields import Integer, Place
from eih_agent.settings.model import Scenario
from eih_agent.state.files import HalfWritten
from eih_agent.state.journal import Journal, freeze, thaw
from eih_agent.state.writes import CHECKPOINT, JOURNAL, StateWriter
from firmware_bridge.protocol.limits import MAX_COUNTER

CHECKPOINT_INTERVAL_S = 60.0
_RETRY_S = 5.0
_EPOCH = Integer(0, MAX_COUNTER - 1)  # the next must fit in a schedule


class LiveSettings:
    """Its owner calls `tend` no later than `due_at`, on time.monotonic()."""

    def __init__(self, file: Scenario, disk: StateWriter, speed: float) -> None:
        self.file = file
        self.disk = disk
        self.admitted: dict[bytes, Holder] = {}  # changed in place: the sockets hold on to it
        self.in_doubt: set[str] = set()  # commands that are not applied, but may be on the disk
        self.file_problem: str | None = None
        self.due_at = 0.0
        self.recorder: BackgroundRecorder | None = None
        self._holders: dict[bytes, Holder] = {}
        self._key_problems: list[str] = []
        self._log = structlog.get_logger()
        self._save_at = 0.0
        self._checkpoint_at = time.monotonic() + CHECKPOINT_INTERVAL_S

        store = disk.store
        saved = store.read(JOURNAL, self._restored, vital=True) if store else None
        self.journal, self._saved_epoch = saved or (_first_journal(file), 0)
        try:
            self.journal = _with_file(self.journal, file)
        except InputError as error:
            self.refuse_file(error)
        if self._trial_ends_at() <= time.monotonic():
            self.journal = _rolled_back(self.journal)
        for entry in self.journal.entries[-2:]:
            if saved and entry["revision"] > saved[0].revision:
                self._log.warning("settings_changed", **entry)

        scenario = edits.with_document(file, self.journal.document)
        resumed = None
        if store:
            resumed = store.read(CHECKPOINT, lambda s: Mission(scenario, speed, s), vital=False)
            for problem in store.damage:
                self._log.error("state_damaged", folder=str(store.folder), problem=problem)
        self.mission = resumed or Mission(scenario, speed, None)
        controller = self.mission.controller
        if saved or resumed:
            epoch = max(self._saved_epoch, controller.epoch if resumed else 0) + 1
            controller.begin_epoch(epoch, self.mission.now())
            self._log.info("resumed", revision=self.journal.revision, warm=bool(resumed))

    def start_recording(self) -> None:
        """Call before anything holds on to the controller."""
        store, plain = self.disk.store, self.mission.controller
        self.recorder = open_recorder(self.file.record, store.folder if store else None)
        if self.recorder:
            saved = plain.save() if plain.epoch > 1 else None  # any release can replay a fresh one
            now = self.mission.now()
            self.mission.controller = RecordingController(plain.scenario, now, saved, self.recorder)

    def tend(self) -> None:
        """Do what is due: roll back, save the journal, write a checkpoint."""
        now = time.monotonic()
        if now >= self._trial_ends_at():
            self._adopt(_rolled_back(self.journal), saved=False)
        if self.mission.controller.epoch != self._saved_epoch and self._save_at == math.inf:
            self._save_at = now
        if now >= self._save_at and not self.disk.writing(JOURNAL):
            self._save_at = math.inf
            self._write(self.journal, self._caught_up)
        if now >= self._checkpoint_at:
            self._checkpoint_at = now + CHECKPOINT_INTERVAL_S
            if not self.disk.writing(CHECKPOINT):
                self.checkpoint()
        self.due_at = min(self._trial_ends_at(), now + 1.0)

    def checkpoint(self) -> None:
        if self.disk.store:
            self.disk.write(CHECKPOINT, self.mission.checkpoint(), self._checkpointed)

    def commit(
        self,
        journal: Journal,
        scenario: Scenario,
        expires_at: float,
        done: Callable[[bool | Exception], None],
    ) -> None:
        """Save a command's revision, and then apply it.

        `done` gets True, the disk's error, or False if the command was overtaken meanwhile.
        """
        former, command_id = self.journal, journal.entries[-1]["id"]
        doubted = command_id in self.in_doubt
        self.in_doubt.add(command_id)

        def written(error: Exception | None) -> None:
            if not error and self.journal is former and time.monotonic() <= expires_at:
                self.in_doubt.clear()
                self._adopt(journal, saved=True, scenario=scenario)
                done(True)
                return
            if error and not isinstance(error, HalfWritten) and not doubted:
                self.in_doubt.discard(command_id)
            self._save_at = 0.0  # the disk must say what is in force again
            self.tend()
            done(error or False)

        self._write(journal, written)

    def take_file(self, file: Scenario) -> None:
        """Take in the edits that were made to the settings file."""
        try:
            journal = _with_file(self.journal, file)
        except InputError as error:
            self.refuse_file(error)
            return
        self.file, self.file_problem = file, None
        if journal is not self.journal:
            self._adopt(journal, saved=False)
        self._log.info("reloaded", users=len(self.mission.controller.scenario.users))

    def refuse_file(self, error: Exception) -> None:
        self.file_problem = str(error)
        self._log.error("reload_refused", reason=self.file_problem)

    def take_keys(self, holders: dict[bytes, Holder], problems: list[str]) -> None:
        self._holders, self._key_problems = holders, problems
        for problem in problems:
            self._log.warning("key_left_out", reason=problem)
        self._admit()

    def alerts(self) -> list[Alert]:
        found = []
        if trial := self.journal.trial:
            left_s = max(0.0, trial.ends_at - time.monotonic())
            text = f"revision {trial.revision} is rolled back in {left_s:.0f} s unless confirmed"
            found.append(alert("unconfirmed", text, revision=trial.revision, left_s=left_s))
        elif (last := self.journal.entries[-1])["action"] == "rollback":
            found.append(alert("rolled_back", f"not confirmed, so undone: {last['changes']}"))
        if trouble := self.disk.trouble:
            found.append(alert("disk", f"cannot save, so changes are refused: {trouble}"))
        if self.disk.store and self.disk.store.damage:
            found.append(alert("state_damaged", "; ".join(self.disk.store.damage)[:600]))
        if self.recorder and (error := self.recorder.error):
            found.append(alert("record", f"the flight record has a gap: {error}"))
        if self.file_problem:  # only the log quotes the file, which the ground may not read
            found.append(alert("file_refused", "the hub refused its edited file; its log says why"))
        if count := len(self._key_problems):
            found.append(alert("keys_unreadable", f"{count} of the listed keys cannot be read"))
        return found

    def _restored(self, saved: dict[str, Any]) -> tuple[Journal, int]:
        journal = Journal.restore(saved)
        needed = {journal.documents[journal.revision], journal.file}
        for frozen in needed | ({journal.trial.fallback} if journal.trial else set()):
            edits.with_document(self.file, thaw(frozen))
        return journal, _EPOCH.read(saved["epoch"], Place(""))

    def _adopt(self, journal: Journal, saved: bool, scenario: Scenario | None = None) -> None:
        former, self.journal = self.journal, journal
        if journal.revision != former.revision:
            self._log.info("settings_changed", **journal.entries[-1])
        if journal.differs_from(former):
            known = self.mission.controller.scenario.users
            self.mission.configure(
                scenario or edits.with_document(self.file, journal.document, known)
            )
            self._checkpoint_at = min(self._checkpoint_at, time.monotonic() + 1.0)
        self._admit()
        if not saved:
            self._save_at = 0.0
        self.due_at = 0.0

    def _admit(self) -> None:
        self.admitted.clear()
        revoked = self.journal.revoked
        self.admitted |= {key: who for key, who in self._holders.items() if who.key not in revoked}

    def _write(self, journal: Journal, done: Callable[[Exception | None], None]) -> None:
        self._saved_epoch = self.mission.controller.epoch
        self.disk.write(JOURNAL, journal.save() | {"epoch": self._saved_epoch}, done)

    def _caught_up(self, error: Exception | None) -> None:
        if error:
            self._save_at = time.monotonic() + _RETRY_S
        else:
            self.in_doubt.clear()

    def _checkpointed(self, error: Exception | None) -> None:
        if error:
            self._checkpoint_at = time.monotonic() + _RETRY_S

    def _trial_ends_at(self) -> float:
        if (trial := self.journal.trial) is None:
            return math.inf
        # After a reboot nobody can say how long it has been, and the trial may be the cause.
        return trial.ends_at if trial.machine_boot == machine_boot() else 0.0


def _first_journal(file: Scenario) -> Journal:
    document = edits.document_of(file)
    return Journal(freeze(document)).revised("file", document)


def _with_file(journal: Journal, file: Scenario) -> Journal:
    """Raises InputError if the file's edits and the ground's do not fit together."""
    old, new = thaw(journal.file), edits.document_of(file)
    if old == new:
        return journal

    def merged(document: edits.Document) -> edits.Document:
        document = edits.merged(document, old, new)
        if document != new:
            try:
                edits.with_document(file, document)
            except InputError as error:
                raise InputError(f"the file clashes with the ground's changes: {error}") from None
        return document

    trial = journal.trial
    trial = trial and trial._replace(fallback=freeze(merged(thaw(trial.fallback))))
    return replace(journal.revised("file", merged(journal.document)), file=freeze(new), trial=trial)


def _rolled_back(journal: Journal) -> Journal:
    assert journal.trial is not None
    return replace(journal.revised("rollback", thaw(journal.trial.fallback)), trial=None)
