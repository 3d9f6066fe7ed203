"""`eih ctl`: read and change a flying hub from the ground."""

import argparse
import json
import shlex
import time
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from eih_agent.cli import ctl_files
from eih_agent.cli.arguments import checked
from eih_agent.errors import InputError, Refusal
from eih_agent.ground import status_text
from eih_agent.ground.client import Client, Options, OutcomeUnknown
from eih_agent.ground.remedies import REMEDIES
from eih_agent.ground.wire import Message
from eih_agent.output import print_json, printable, table
from eih_agent.settings.ground import WAIT
from eih_agent.settings.write import to_toml

_OUTCOMES = {
    "applied": "it was applied, as revision {revision}",
    "not_applied": "it was not applied",
    "saving": "the hub is still waiting for its disk; ask again",
    "forgotten": "the hub's memory of commands does not reach back to it",
}
_LONGEST_VALUE = 200


def configure(parser: argparse.ArgumentParser) -> None:
    _add_station_flags(parser, default=None)
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)

    def verb(name: str, summary: str, changes: bool = False) -> Callable[..., object]:
        command = verbs.add_parser(name, help=summary, description=summary)
        # With SUPPRESS, a flag that came before the verb is not undone.
        command.add_argument(
            "--json", action="store_true", default=argparse.SUPPRESS, help="print one JSON object"
        )
        _add_station_flags(command, default=argparse.SUPPRESS)
        if changes:
            _add_change_flags(command)
        return command.add_argument

    verb("status", "show the hub's status")
    verb("get", "show settings; with no key, all as TOML")("keys", metavar="KEY", nargs="*")
    verb("set", "change settings, all or none", True)("pairs", metavar="KEY=VALUE", nargs="+")
    verb("unset", "put settings back to their defaults", True)("keys", metavar="KEY", nargs="+")
    add = verb("add", "add a user", True)
    add("user", metavar="ID")
    add("pairs", metavar="KEY=VALUE", nargs="+")
    for name in ("remove", "pause", "resume"):
        verb(name, f"{name} users", True)("users", metavar="ID", nargs="+")
    verb("push", "replace the settings with a file's", True)("file", metavar="FILE", type=Path)
    verb("revisions", "list the changes, and who made them")(
        "--count", type=int, default=20, metavar="N", help="how many of the newest (20)"
    )
    verb("revert", "go back to an earlier revision", True)("revision", metavar="N", type=int)
    verb("confirm", "keep a change that was made with --confirm-within", True)
    verb("outcome", "find out whether a command was applied")("command_id", metavar="ID")
    verb("keys", "list the keys and their roles")
    verb("revoke", "shut a key out for good", True)("name", metavar="NAME")
    ctl_files.add_verbs(verb)


def _add_station_flags(parser: argparse.ArgumentParser, default: object) -> None:
    add = parser.add_argument
    add("-c", "--config", metavar="FILE", type=Path, default=default, help="the ground.toml")
    add("--timeout", metavar="S", type=checked(WAIT), default=default, help="how long to try (20)")


def _add_change_flags(parser: argparse.ArgumentParser) -> None:
    add, wait = parser.add_argument, checked(WAIT)
    add("--dry-run", action="store_true", help="only show the latency before and after")
    add("--if-revision", metavar="N", type=int, help="refuse unless the hub is at this revision")
    add("--confirm-within", metavar="S", type=wait, help="roll back unless confirmed in this time")
    add("--ttl", metavar="S", type=wait, help="refuse if it arrives later (at most the time-out)")
    add("--id", metavar="ID", help="repeat a command whose outcome is unknown")


def run(args: argparse.Namespace) -> None:
    if args.config is None:
        raise InputError("name the ground station's settings with -c, as in -c hub/ground.toml")
    with Client.from_file(args.config, args.timeout) as hub:
        try:
            answer, describe = _ask(hub, args)
        except OutcomeUnknown as error:
            if args.json:
                print_json({"outcome": "unknown", "id": error.command_id})
            raise Refusal(
                f"{error}\nto find out: eih ctl -c {shlex.quote(str(args.config))} outcome "
                f"{error.command_id}\nor repeat it with --id {error.command_id}; "
                "it takes effect once at most"
            ) from None
    if args.json:
        print_json(answer)
    else:
        print("\n".join(printable(line) for line in describe(answer)))


def _ask(hub: Client, args: argparse.Namespace) -> tuple[Message, Callable[[Message], list[str]]]:
    match args.verb:
        case "status":
            return hub.status(), _status
        case "get" if args.keys:
            return hub.get(*args.keys), _values
        case "get":
            return hub.get(), lambda document: to_toml(document).rstrip().split("\n")
        case "revisions":
            return {"revisions": hub.revisions(args.count)}, _revisions
        case "keys":
            return {"keys": hub.keys()}, _keys
        case "outcome":
            return hub.outcome(args.command_id), lambda a: [_OUTCOMES[a["outcome"]].format_map(a)]
    return ctl_files.ask(hub, args) or (_change(hub, args), _acknowledgement)


def _change(hub: Client, args: argparse.Namespace) -> Message:
    options = Options(
        dry_run=args.dry_run,
        if_revision=args.if_revision,
        confirm_within_s=args.confirm_within,
        ttl_s=args.ttl,
        command_id=args.id,
    )
    match args.verb:
        case "set":
            return hub.set(_pairs(args.pairs), **options)
        case "unset":
            return hub.set(dict.fromkeys(args.keys), **options)
        case "add":
            return hub.add(args.user, _pairs(args.pairs), **options)
        case "remove":
            return hub.remove(args.users, **options)
        case "pause" | "resume":
            paused = args.verb == "pause"
            return hub.set({f"user.{user}.paused": paused for user in args.users}, **options)
        case "push":
            return hub.push(args.file, **options)
        case "revert":
            return hub.revert(args.revision, **options)
        case "admit":
            key, values = ctl_files.key_of(hub, args.key), _pairs(args.pairs)
            return hub.admit(
                args.user, values, key=key, token=args.token, sends=args.sends, **options
            )
        case "shut-out":
            return hub.shut_out(
                args.user, key=args.only != "token", token=args.only != "key", **options
            )
        case "revoke":
            return hub.revoke(args.name, **options)
    return hub.confirm(**options)


def _pairs(words: Sequence[str]) -> dict[str, object]:
    values = {}
    for word in words:
        key, _, text = (part.strip() for part in word.rpartition("="))  # an id may hold "="
        if not key or not text:
            raise InputError(
                f"{word!r} is not KEY=VALUE; quote a value that has a space, as in "
                'hub.bandwidth_hz="500 kHz", and use `unset` for a default'
            )
        if key in values:
            raise InputError(f"{key} is given twice")
        values[key] = _value(text)
    return values


def _value(text: str) -> object:
    """A number, flag or list as TOML writes it. Anything else is text, which needs no quotes."""
    if len(text) > _LONGEST_VALUE or "#" in text or "\n" in text:
        return text
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text
    huge = isinstance(value, int) and abs(value) >= 2**63
    return value if isinstance(value, int | float | str | list) and not huge else text


def _rows(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    return table(header, rows).split("\n")


def _status(status: Message) -> list[str]:
    schedule = f"{status['epoch']}.{status['sequence']}"
    lines = [f"revision {status['revision']}, schedule {schedule}, policy {status['policy']}"]
    lines += [f"{label:<10}{text}" for label, text in status_text.summary(status)]
    for alert in status["alerts"]:
        lines.append(f"{'ALERT':<10}{alert['text']}")
        lines += [f"{'':<10}{REMEDIES[alert['kind']]}"] if alert["kind"] in REMEDIES else []
    if users := [status_text.user_row(user) for user in status["users"]]:
        lines += ["", *_rows(status_text.USER_HEADER, users)]
    units = [
        [
            unit["name"],
            ",".join(unit["roles"]) or "reports",
            unit["health"],
            status_text.applied(unit),
            status_text.span(unit["age_s"]),
        ]
        for unit in status["units"]
    ]
    header = ("unit", "roles", "health", "applied", "heard")
    return [*lines, "", *(_rows(header, units) if units else ["no unit has joined"])]


def _values(values: Message) -> list[str]:
    lines = []
    for key, value in values.items():
        if key == "user":
            lines += to_toml({key: value}).rstrip().split("\n")
        elif isinstance(value, dict):
            lines += [f"{key}.{name} = {_shown(item)}" for name, item in value.items()]
        else:
            lines.append(f"{key} = {_shown(value)}")
    return lines


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "(not set)" if value is None else json.dumps(value, ensure_ascii=False)


def _revisions(answer: Message) -> list[str]:
    entries = answer["revisions"]
    header = ("revision", "hub's clock (UTC)", "by", "action")
    rows = [
        [
            str(entry["revision"]),
            time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(entry["unix_time_s"])),
            entry["by"] or "(hub)",
            entry["action"],
        ]
        for entry in entries
    ]
    changes = ["changes", *(entry["changes"] for entry in entries)]
    return [f"{a}  {b}".rstrip() for a, b in zip(_rows(header, rows), changes, strict=True)]


def _keys(answer: Message) -> list[str]:
    header = ("name", "role", "key")
    return _rows(header, [[key[name] for name in header] for key in answer["keys"]])


def _acknowledgement(answer: Message) -> list[str]:
    changes = answer["changes"] or "no setting differs"
    if answer.get("dry_run"):
        before, after = map(status_text.span, (answer["latency_before_s"], answer["latency_s"]))
        lines = [
            f"dry run against revision {answer['revision']}: {changes}",
            f"latency {before} now, {after} after (bottleneck: {answer['bottleneck']})",
        ]
    else:
        again = " (already applied)" if answer.get("repeated") else ""
        lines = [
            f"revision {answer['revision']}{again}: {changes}",
            f"upload: {status_text.finish(answer)}",
        ]
    if answer.get("token"):
        lines.append(f"its token, which is shown only this once: {answer['token']}")
    if answer.get("left_alone"):
        lines.append(f"left as the hub's own file has them: {', '.join(answer['left_alone'])}")
    if "confirm_within_s" in answer:
        within = status_text.span(answer["confirm_within_s"])
        lines.append(f"send `confirm` within {within}, or this is rolled back")
    return lines
