"""The public face is what docs/reference/library.md says it is."""

import dataclasses
import re
from pathlib import Path

import pytest

import eih_agent

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/reference/library.md").read_text(encoding="utf-8")


def section(title):
    return PAGE.partition(f"## {title}\n")[2].partition("\n## ")[0]


def test_the_example_prints_what_the_page_shows(monkeypatch, capsys):
    code, shown = re.findall(r"```\w+\n(.*?)```", section("Example"), re.DOTALL)
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert capsys.readouterr().out == shown


def test_the_page_lists_exactly_the_public_names_and_all_their_fields():
    listed = re.findall(r"^\| `(\w+)", section("Public names"), re.MULTILINE)
    assert sorted(listed) == sorted(eih_agent.__all__)
    for name in listed:
        public = getattr(eih_agent, name)
        assert public.__name__ == name
        for field in dataclasses.fields(public) if dataclasses.is_dataclass(public) else ():
            assert f"`{field.name}`" in section("Fields")


def test_a_private_name_is_not_served():
    with pytest.raises(AttributeError, match="TradeOff"):
        eih_agent.TradeOff  # noqa: B018
