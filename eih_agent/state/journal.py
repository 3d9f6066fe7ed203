"""The settings' revisions. One bounded list is both the audit log and the memory of commands.

A command's id begins with the revision at which it was made. So the journal can tell a command
that it never applied from one that it may have forgotten, and a retry never applies twice.
"""

import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple, Self

import msgpack

from eih_agent.settings.edits import Document, differences
from firmware_bridge.protocol.checks import check_values

Entry = dict[str, Any]
Admissions = dict[str, list[str | None]]  # by sensor: its key and its token's hash, as in a request

ENTRIES_KEPT = 1000
_DOCUMENTS_KEPT = 50
_DOCUMENT_BYTES_KEPT = 1 << 20
_CHANGES_NAMED = 5


class Trial(NamedTuple):
    """A revision that is rolled back unless it is confirmed."""

    revision: int
    fallback: bytes  # the frozen document to go back to
    machine_boot: str
    ends_at: float  # on time.monotonic(), which outlasts the process but not that boot


def freeze(document: Document) -> bytes:
    return zlib.compress(msgpack.packb(document), 2)


def thaw(frozen: bytes) -> Document:
    document: Document = msgpack.unpackb(zlib.decompress(frozen))
    return document


@dataclass(frozen=True, eq=False)
class Journal:
    file: bytes  # the settings file when it was last taken in, frozen
    entries: list[Entry] = field(default_factory=list)
    documents: dict[int, bytes] = field(default_factory=dict)  # of the newest revisions
    revoked: dict[str, str] = field(default_factory=dict)  # names, by public key
    trial: Trial | None = None
    admissions: Admissions = field(default_factory=dict)
    thawed: Document | None = None  # the newest, if at hand, since many users take long to thaw

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        """Raises any error at all if `saved` is not as `save` made it."""
        trial = None if saved["trial"] is None else Trial(*saved["trial"])
        parts = (saved[name] for name in ("file", "entries", "documents", "revoked"))
        journal = replace(cls(*parts), trial=trial, admissions=saved.get("admissions", {}))
        keys, tokens = ([pair[n] for pair in journal.admissions.values()] for n in (0, 1))
        columns = {"users": list(journal.admissions), "keys": keys, "tokens": tokens}
        check_values("admissions", columns, columns)
        typed: list[tuple[type, Iterable[object]]] = [
            (list, [journal.entries]),
            (int, [*journal.documents, *(entry["revision"] for entry in journal.entries)]),
            (bytes, journal.documents.values()),
            (str, [*journal.revoked.keys(), *journal.revoked.values()]),
            (float, [trial.ends_at] if trial else []),
        ]
        if any(type(value) is not kind for kind, values in typed for value in values) or any(
            set(map(type, entry)) != {str} or not entry.keys() >= {"action", "changes", "by", "id"}
            for entry in journal.entries
        ):
            raise ValueError("it is not as eih writes it")
        return journal

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "thawed"}

    @property
    def revision(self) -> int:
        return int(self.entries[-1]["revision"]) if self.entries else 0

    @property
    def document(self) -> Document:
        return self.thawed or thaw(self.documents[self.revision])

    def differs_from(self, other: Self) -> bool:
        """In its settings. Those of another release may be packed in another way."""
        ours, theirs = (each.documents[each.revision] for each in (self, other))
        return ours != theirs and self.document != other.document

    def revised(self, action: str, document: Document, **facts: object) -> Self:
        """This journal with one more revision. `facts` go into its entry."""
        revision = self.revision + 1
        entry = {
            "revision": revision,
            "action": action,
            "changes": _summary(self.document, document) if self.entries else "",
            "by": None,
            "key": None,
            "id": None,
            "unix_time_s": round(time.time()),  # for people only: the board's date may be wrong
            **facts,
        }
        documents = self.documents | {revision: freeze(document)}
        while len(documents) > _DOCUMENTS_KEPT or (
            len(documents) > 2 and sum(map(len, documents.values())) > _DOCUMENT_BYTES_KEPT
        ):
            del documents[min(documents)]
        entries = [*self.entries[1 - ENTRIES_KEPT :], entry]
        return replace(self, entries=entries, documents=documents, thawed=document)

    def find(self, command_id: str) -> Entry | None:
        return next((entry for entry in reversed(self.entries) if entry["id"] == command_id), None)

    def would_remember(self, command_id: str) -> bool:
        """Whether every revision that this command could have made is still listed."""
        made_at = int(command_id.partition("-")[0])
        return bool(self.entries[0]["revision"] - 1 <= made_at <= self.revision)


def _summary(old: Document, new: Document) -> str:
    changes = differences(old, new)
    named = "; ".join(islice(changes, _CHANGES_NAMED))
    more = sum(1 for _ in changes)
    return f"{named}; and {more:,} more" if more else named
