import os
import tomllib
from pathlib import Path

from tests.agent import save
from tests.hubs import worked
from tests.support import eih


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert eih("--version").stdout == f"eih {project['version']}\n"


def test_an_id_that_the_terminal_cannot_show_is_spelled_out(tmp_path):
    save(worked(users={"gas": {"id": "газ"}}), tmp_path / "hub.toml")
    result = eih("plan", tmp_path / "hub.toml", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (result.returncode, r"\u0433\u0430\u0437" in result.stdout) == (0, True)
