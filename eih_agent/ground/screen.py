"""The status as one screenful. Outside text goes in as plain `Text`, never as markup."""

import textwrap

from rich.cells import cell_len
from rich.text import Text

from eih_agent.ground import status_text
from eih_agent.ground.polling import Glance
from eih_agent.ground.wire import Message
from eih_agent.output import printable

_CELL_WIDTHS = (7, 6, 6, 5, 7, 5, 7, 5, 4)  # of the columns after the id
_STATE_STYLES = {"parked": "yellow", "paused": "cyan", "idle": "dim"}
_MOST_ALERT_LINES = 5
_LABEL_WIDTH = 10


def draw(glance: Glance | None, problem: str | None, width: int, height: int) -> tuple[Text, int]:
    """The screen, and how many users it has room for."""
    if glance is None:
        lines = [_bar("NO DATA YET", "", "bold black on yellow", width)]
        lines += _wrapped("", problem or "calling the hub", "", width)
        return _page(lines, width, height), room_for_users(height)
    status, old = glance.status, glance.is_old()
    body = [_labelled(label, text) for label, text in status_text.summary(status)]
    body.append(_units(status["units"], width))
    body += _alerts(status["alerts"], width)
    head = [_heading(glance, old, width)]
    if old and problem:
        head += _wrapped("link", problem, "bold red", width)[:2]
    room = max(1, height - len(head) - len(body) - 2)
    users = status["users"][:room]
    body += _table(users, width)
    body += [Text()] * (room - len(users))
    if old:
        body = [Text(line.plain, "dim") for line in body]
    footer = _footer(glance.first, len(users), status["user_count"])
    return _page([*head, *body, footer], width, height), room


def room_for_users(height: int) -> int:
    """While there is no alert."""
    return max(1, height - 8)


def _page(lines: list[Text], width: int, height: int) -> Text:
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True).join(lines[:height])


def _bar(left: str, right: str, style: str, width: int) -> Text:
    return Text(f" {left}  {right:>{max(0, width - cell_len(left) - 4)}} ", style)


def _heading(glance: Glance, old: bool, width: int) -> Text:
    status, age = glance.status, status_text.span(glance.age_s())
    facts = printable(
        f"revision {status['revision']}  schedule {status['epoch']}.{status['sequence']}  "
        f"{status['policy']}"
    )
    if old:
        return _bar(f"OLD DATA: nothing heard for {age}", facts, "bold white on red", width)
    return _bar(f"LIVE, {age} old", facts, "black on green", width)


def _labelled(label: str, text: str, style: str = "") -> Text:
    return Text.assemble((label.ljust(_LABEL_WIDTH), "bold"), printable(text), style=style)


def _wrapped(label: str, text: str, style: str, width: int) -> list[Text]:
    parts = textwrap.wrap(printable(text), max(20, width - _LABEL_WIDTH))
    return [_labelled("" if number else label, part, style) for number, part in enumerate(parts)]


def _units(units: list[Message], width: int) -> Text:
    line = _labelled("units", "" if units else "none has joined")
    for shown, unit in enumerate(
        sorted(units, key=lambda u: (u["health"] == "ok", not u["roles"]))
    ):
        healthy = unit["health"] == "ok"
        words = [unit["name"], unit["health"] if healthy else unit["health"].upper()]
        text = printable(" ".join([*words, status_text.applied(unit)] if unit["roles"] else words))
        if shown and line.cell_len + cell_len(text) > width - len(" +64 more"):
            line.append(f"+{len(units) - shown} more")
            break
        line.append(text, "green" if healthy else "bold red").append("  ")
    line.rstrip()
    return line


def _alerts(alerts: list[Message], width: int) -> list[Text]:
    lines: list[Text] = []
    for shown, alert in enumerate(alerts):
        wrapped = _wrapped("ALERT", alert["text"], "red", width)[:3]
        if len(lines) + len(wrapped) + (shown < len(alerts) - 1) > _MOST_ALERT_LINES:
            rest = ", ".join(alert["kind"].replace("_", " ") for alert in alerts[shown:])
            return [*lines, _labelled("ALERT", f"also: {rest}", "red")]
        lines += wrapped
    return lines


def _table(users: list[Message], width: int) -> list[Text]:
    longest = max((cell_len(printable(user["id"])) for user in users), default=0)
    id_width = max(8, min(longest, width - sum(_CELL_WIDTHS) - len(_CELL_WIDTHS)))

    def row(cells: list[str], style: str) -> Text:
        name, *rest = map(printable, cells)
        line = Text(name, style)
        line.truncate(id_width, overflow="ellipsis", pad=True)
        return line.append("".join(f" {c:>{w}}" for c, w in zip(rest, _CELL_WIDTHS, strict=True)))

    rows = [row(status_text.user_row(user), _STATE_STYLES.get(user["state"], "")) for user in users]
    return [row(list(status_text.USER_HEADER), "bold underline"), *rows]


def _footer(first: int, shown: int, total: int) -> Text:
    if shown == total:
        return Text(f"{total} user{'s' * (total != 1)}; q quits", "dim")
    return Text(
        f"users {first + 1}-{first + shown} of {total:,}, neediest first; "
        "n next, p previous, q quits",
        "dim",
    )
