"""The settings that the ground may touch, as documents of plain values, and edits to them.

No function changes its arguments, and none checks values: `with_document` checks the whole.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, replace
from typing import Any

from eih_agent.errors import InputError
from eih_agent.settings.control import Control
from eih_agent.settings.fields import settings_of, suggestion
from eih_agent.settings.ground import GROUND_TABLES
from eih_agent.settings.load import parse_scenario, to_document
from eih_agent.settings.model import Hub, Radio, Scenario, User
from eih_agent.settings.quantities import shown

Document = dict[str, Any]
_Sections = dict[tuple[str, ...], dict[str, Any]]  # by ("hub",) or ("user", id)

_TABLES: dict[str, type] = dict(zip(GROUND_TABLES, (Hub, User, Radio, Control), strict=True))
# A user's channel is described in one of these ways, so giving one drops the others.
_CHANNEL_WAYS = (
    {"spectral_efficiency"},
    {"snr_db"},
    {"position_m"},
    {"latitude_deg", "longitude_deg"},
)


def document_of(scenario: Scenario) -> Document:
    rest = to_document(Scenario(scenario.hub, (), scenario.radio, scenario.control))
    users = {"user": [user.document for user in scenario.users]} if scenario.users else {}
    return {"hub": rest["hub"]} | users | rest


def with_document(file: Scenario, document: object, known: Sequence[User] = ()) -> Scenario:
    """The file's scenario with the ground's tables in place of its own. Raises InputError.

    A user that is just as in `known` is not checked again.
    """
    for table in document if isinstance(document, dict) else ():
        _check_table(table)
    if known and isinstance(document, dict) and isinstance(users := document.get("user"), list):
        by_id = {user.id: user for user in known}
        document = document | {"user": [_known_or(entry, by_id) for entry in users]}
    new = parse_scenario(document, origin="")
    # Scripted events mean nothing in flight, and may name a user that is gone.
    return replace(
        file, hub=new.hub, users=new.users, radio=new.radio, control=new.control, events=()
    )


def look_up(document: Document, keys: Sequence[str]) -> dict[str, Any]:
    """The value of each dotted key, or of a whole table or user, with the defaults filled in."""
    sections = _sections(document)
    values: dict[str, Any] = {}
    for key in dict.fromkeys(keys):
        if key == "user":
            values[key] = document.get("user", [])
        elif (whole := tuple(key.split(".", 1))) in sections and not _names_setting(key, sections):
            values[key] = _defaults(whole[0]) | sections[whole]
        else:
            section, name = _locate(key, sections)
            values[key] = sections[section].get(name, _defaults(section[0]).get(name))
    return values


def with_values(document: Document, values: Mapping[str, object]) -> Document:
    sections = _sections(document)
    changes: _Sections = {}
    for key, value in values.items():
        section, name = _locate(key, sections)
        if name == "id":
            raise InputError("a user's id cannot change; remove the user and add another")
        changes.setdefault(section, {})[name] = value
    for section, changed in changes.items():
        sections[section] = _updated(section, sections[section], changed)
    return _document(sections)


def with_user(document: Document, user: object) -> Document:
    return document | {"user": [*document.get("user", ()), user]}


def with_user_at_least(document: Document, user: object, settings: object) -> Document:
    """Add the user with these settings, unless it is there already."""
    if any(known["id"] == user for known in document.get("user", ())):
        return document
    if not isinstance(settings, dict):
        raise InputError(f"no user has the id {shown(user)}, so its settings must be given")
    return with_user(document, settings | {"id": user})


def without_users(document: Document, users: Sequence[str]) -> Document:
    sections = _sections(document)
    for user in dict.fromkeys(users):
        if sections.pop(("user", user), None) is None:
            raise _no_user(user, sections)
    return _document(sections)


def merged(current: Document, old_file: Document, new_file: Document) -> Document:
    """`current` with the edits that were made to the file. Keys that it left alone stay."""
    if current == old_file:
        return new_file
    sections = _sections(current)
    for section, before, after in _changed(old_file, new_file):
        if after is None:
            sections.pop(section, None)
        elif before is None or section not in sections:
            sections[section] = after
        else:
            edited = {name: after.get(name) for name in _differing(before, after)}
            sections[section] = _updated(section, sections[section], edited)
    return _document(sections)


def differences(old: Document, new: Document) -> Iterator[str]:
    for section, before, after in _changed(old, new):
        label = ".".join(section)
        if before is None or after is None:
            yield f"{label} {'added' if before is None else 'removed'}"
        else:
            defaults = _defaults(section[0])
            for name in _differing(before, after):
                was, now = (_text(table.get(name, defaults.get(name))) for table in (before, after))
                yield f"{label}.{name} {was} -> {now}"


def _known_or(entry: object, known: Mapping[str, User]) -> object:
    name = entry.get("id") if isinstance(entry, dict) else None
    user = known.get(name) if isinstance(name, str) else None
    return user if user and (user.document is entry or user.document == entry) else entry


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value).lower()


def _changed(old: Document, new: Document) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    if old.get("user") == new.get("user"):  # far quicker than comparing them one by one
        old, new = old | {"user": []}, new | {"user": []}
    before, after = _sections(old), _sections(new)
    for section in _differing(before, after):
        yield section, before.get(section), after.get(section)


def _differing(before: dict[Any, Any], after: dict[Any, Any]) -> list[Any]:
    return [key for key in before | after if before.get(key) != after.get(key)]


def _updated(section: tuple[str, ...], table: Document, changed: Document) -> Document:
    given = {name for name, value in changed.items() if value is not None}
    if section[0] == "user" and any(way & given for way in _CHANNEL_WAYS):
        dropped = {name for way in _CHANNEL_WAYS if not way & given for name in way}
        table = {name: value for name, value in table.items() if name not in dropped}
    return {name: value for name, value in (table | changed).items() if value is not None}


def _sections(document: Document) -> _Sections:
    tables: _Sections = {(name,): document.get(name, {}) for name in _TABLES if name != "user"}
    return tables | {("user", user["id"]): user for user in document.get("user", ())}


def _document(sections: _Sections) -> Document:
    document: Document = {}
    for section, table in sections.items():
        if section[0] == "user":
            document.setdefault("user", []).append(table)
        elif table:
            document[section[0]] = table
    return document


def _defaults(table: str) -> dict[str, Any]:
    settings = settings_of(_TABLES[table])
    return {name: None if s.default is MISSING else s.default for name, s in settings.items()}


def _names_setting(key: str, sections: _Sections) -> bool:
    """An id may hold dots, so "user.a.eta" could be a user. The setting goes first."""
    user, _, name = key.removeprefix("user.").rpartition(".")
    return ("user", user) in sections and name in settings_of(User)


def _locate(key: str, sections: _Sections) -> tuple[tuple[str, ...], str]:
    table, _, name = key.partition(".")
    _check_table(table)
    section: tuple[str, ...] = (table,)
    if table == "user":
        user, dot, name = name.rpartition(".")
        if not dot:
            raise InputError(f"{shown(key)} names no setting of a user; write user.ID.KEY")
        if (section := (table, user)) not in sections:
            raise _no_user(user, sections)
    if name not in (settings := settings_of(_TABLES[table])):
        raise InputError(f"{table}: unknown key {shown(name)}; {suggestion(name, settings)}")
    return section, name


def _check_table(table: object) -> None:
    if table in GROUND_TABLES:
        return
    if table in settings_of(Scenario):
        raise InputError(
            f"[{table}] stays with the hub's own file; the ground reaches only "
            f"{', '.join(GROUND_TABLES)}"
        )
    raise InputError(f"unknown table {shown(table)}; {suggestion(table, GROUND_TABLES)}")


def _no_user(user: str, sections: _Sections) -> InputError:
    ids = [section[1] for section in sections if section[0] == "user"]
    hint = suggestion(user, ids[:200]) if ids else ""
    return InputError(f"no user has the id {shown(user)}" + f"; {hint}" * hint.endswith("?"))
