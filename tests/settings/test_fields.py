import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pytest

from eih_agent import InputError
from eih_agent.settings import fields
from eih_agent.settings.fields import Place, Quantity, build, unbuild

HERE = Place("drone.toml", Path("/site"))


@dataclass(frozen=True)
class Motor:
    id: Annotated[str, fields.Text()]
    poles: Annotated[int, fields.Integer(2, 48)] = 2

    def __post_init__(self):
        if self.poles % 2:
            raise InputError("poles come in pairs")


@dataclass(frozen=True)
class Drone:
    reserve_s: Annotated[float, Quantity("s", positive=True, most=3600)] = 120.0
    range_m: Annotated[float, Quantity("m", unlimited=True)] = 0.0
    armed: Annotated[bool, fields.Flag()] = False
    mode: Annotated[str, fields.Choice("hover", "orbit")] = "hover"
    log: Annotated[Path | None, fields.FilePath()] = None
    home_m: Annotated[tuple | None, fields.Position()] = None
    spare: Motor | None = None
    motors: Annotated[tuple, fields.Tables(Motor, key="motor", most=2)] = ()


def test_every_kind_is_read_and_written_back():
    document = {
        "reserve_s": "1 h",
        "range_m": math.inf,
        "armed": True,
        "mode": "orbit",
        "log": "logs\\a.csv",
        "home_m": [-1, "2 km", 3],
        "spare": {"id": "s"},
        "motor": [{"id": "a", "poles": 48.0}, {"id": "b", "poles": None}],
    }
    drone = build(Drone, document, HERE)
    log, motors = Path("/site/logs/a.csv"), (Motor("a", 48), Motor("b"))
    assert drone == Drone(3600, math.inf, True, "orbit", log, (-1, 2000, 3), Motor("s"), motors)
    assert build(Drone, unbuild(drone), Place("elsewhere")) == drone
    assert unbuild(Drone()) == {}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"reserve": 1}, "unknown key 'reserve'; did you mean 'reserve_s'?"),
        ({"Armd": 1}, "unknown key 'Armd'; did you mean 'armed'?"),
        ({"spare": {7: 1}}, "spare: unknown key 7; the keys here are id, poles"),
        ({"reserve_s": 0}, "reserve_s: must be above 0 s, not 0"),
        ({"reserve_s": 3601}, "reserve_s: must be at most 3600 s, not 3601"),
        ({"reserve_s": math.inf}, "reserve_s: must be at most 3600 s, not inf"),
        ({"range_m": -1}, "range_m: must be at least 0 m, not -1"),
        ({"armed": "true"}, "armed: must be true or false, without quotes"),
        ({"mode": "land"}, "mode: must be one of 'hover', 'orbit', not 'land'"),
        ({"log": "C:\\a.csv"}, "log: 'C:\\\\a.csv' is a Windows path"),
        ({"log": "a\tb"}, "log: 'a\\tb' holds a control character"),
        ({"home_m": [1, 2]}, "home_m: must be [x, y, z] in metres"),
        ({"spare": 3}, "spare: must be a table"),
        ({"motor": {"id": "a"}}, "motor: must be a list of tables, each headed [[motor]]"),
        ({"motor": [{}] * 3}, "motor: has 3 entries; the limit is 2"),
        ({"motor": [{"id": "a"}, {}]}, "motor[2]: id must be given"),
        ({"motor": [{"id": 7}]}, "motor[1].id: must be printable text, in quotes"),
        ({"motor": [{"id": "\x1b"}]}, "motor['\\x1b'].id: must be printable text"),
        ({"motor": [{"id": "a", "poles": 2.5}]}, "motor['a'].poles: must be a whole number"),
        ({"motor": [{"id": "a", "poles": 3}]}, "motor['a']: poles come in pairs"),
    ],
)
def test_an_error_names_the_file_the_key_and_what_would_be_right(document, message):
    with pytest.raises(InputError, match="^" + re.escape(f"drone.toml: {message}")):
        build(Drone, document, HERE)
