"""The manual's links lead somewhere, its settings load, and its examples run as shown.

Examples that need a flying hub or a unit are run beside the tests of those, from the same pages.
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from eih_agent import load_scenario
from eih_agent.cli.main import main, parse
from eih_agent.settings.fields import Table, Tables, settings_of
from eih_agent.settings.load import parse_scenario, read_document
from eih_agent.settings.model import Scenario
from tests.hubs import WORKED_EXAMPLE
from tests.namespaces import need

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ENDS_BY_ITSELF = ("plan", "compare", "size", "simulate", "report", "replay", "check")
WITH_EIH = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    """(language, code, the text block that follows at once, if any)."""
    pattern = r"^```(\w+)\n(.*?)^```\n(?=(?:\n```text\n(.*?)^```)?)"
    return re.findall(pattern, text(page), re.DOTALL | re.MULTILINE)


def commands(code):
    found = re.findall(r"(?:^|\| |bin/)eih (.*?)(?: &| [|>].*)?$", code.replace("\\\n", ""), re.M)
    return [shlex.split(command, comments=True) for command in found]


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", text(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    assert page.name == "README.md" or f"(docs/{page.name})" in text(PAGES[0])


@each_page
def test_examples_run_as_shown(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "config").symlink_to(ROOT / "config")
    monkeypatch.chdir(tmp_path)
    for language, code, shown in blocks(page):
        if language == "toml":
            parse_scenario(read_document(WORKED_EXAMPLE) | tomllib.loads(code))
        elif language == "python" and page.stem == "model":
            exec(code, {})
            assert capsys.readouterr().out.startswith("73.77")
        elif language == "sh":
            for command in (command for command in commands(code) if command != ["--help"]):
                parse(command)
                if command[0] in ENDS_BY_ITSELF and not command[1].startswith(("/", "hub")):
                    assert main(command) == 0, command
                    printed = capsys.readouterr().out
                    assert printed == (shown or printed)


@pytest.mark.parametrize("name", ["estimation", "sources"])
def test_console_examples_print_what_is_shown(name, tmp_path):
    found = blocks(ROOT / f"docs/{name}.md")
    (tmp_path / "flight.csv").write_text(next(code for kind, code, _ in found if kind == "text"))
    [session] = [code for kind, code, _ in found if kind == "console"]
    command, *shown = session.removeprefix("$ ").splitlines()
    result = subprocess.run(
        command, shell=True, cwd=tmp_path, env=WITH_EIH, capture_output=True, text=True
    )
    assert (result.stdout + result.stderr).splitlines() == shown


@pytest.mark.root
@pytest.mark.parametrize(
    ("page", "begins", "then", "shows"),
    [
        ("README.md", "eih plan", "", "cam-1"),
        (
            "docs/relay.md",
            "mkdir trial",
            "until cat received/gas/note; do sleep 0.05; done",
            "leak",
        ),
    ],
)
def test_walkthroughs_run_word_for_word(page, begins, then, shows, tmp_path):
    """In namespaces of their own, where the default ports are free and no process can stay."""
    need("unshare", "ip")
    (tmp_path / "config").symlink_to(ROOT / "config")
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/note").write_text("leak in hall 2")
    [script] = [code for _, code, _ in blocks(ROOT / page) if code.startswith(begins)]
    apart = ["unshare", "--net", "--pid", "--fork", "--kill-child", "sh", "-ec"]
    env = WITH_EIH | {"EIH_ENDPOINT": f"ipc://@{tmp_path.name}"}
    result = subprocess.run(
        [*apart, f"ip link set lo up\n{script}{then}"],
        cwd=tmp_path,
        env=env,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert result.returncode == 0, result.stderr
    assert shows in "".join(result.stdout.splitlines()[-12:])


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.toml")), ids=lambda path: path.stem)
def test_each_example_file_loads(path):
    assert load_scenario(path).users


def test_every_setting_is_documented():
    def keys(table):
        for key, setting in settings_of(table).items():
            yield key
            if isinstance(setting.kind, Table | Tables):
                yield from keys(setting.kind.of)

    quoted = " ".join(re.findall(r"`[^`\n]+`", " ".join(map(text, PAGES))))
    assert set(keys(Scenario)) <= set(re.findall(r"\w+", quoted))
