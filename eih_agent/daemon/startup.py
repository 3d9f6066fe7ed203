"""The settings file and the state folder, as the daemon finds them at its start.

Nobody can mend a file in flight. So where the service manager names the state folder, the last
file that loaded is kept there, and a restart that finds the file spoilt flies on that copy.
"""

import os
from pathlib import Path
from typing import NamedTuple

from eih_agent.errors import InputError
from eih_agent.settings.load import load_scenario, parse_scenario, to_document
from eih_agent.settings.model import Scenario
from eih_agent.state.files import StateFolder
from eih_agent.state.writes import StateWriter

_GOOD_FILE = "file"


class Start(NamedTuple):
    file: Scenario
    disk: StateWriter
    problem: InputError | None  # why `file` is the kept copy


def open_settings(path: Path) -> Start:
    try:
        file = load_scenario(path)
    except InputError as problem:
        store = StateFolder(folder) if (folder := _service_folder()) else None
        kept = store.read(_GOOD_FILE, parse_scenario, vital=False) if store else None
        if kept is None:
            raise
        return Start(kept, StateWriter(store), problem)
    folder = file.agent.state_dir or _service_folder()
    if folder is None and file.ground:
        raise InputError(f"{path}: [ground] needs agent.state_dir, where its changes are saved")
    return Start(file, StateWriter(StateFolder(folder) if folder else None), None)


def keep_good_file(file: Scenario, disk: StateWriter) -> None:
    if disk.store and disk.store.folder == _service_folder():
        disk.keep(_GOOD_FILE, to_document(file))


def _service_folder() -> Path | None:
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(folder) if folder else None
