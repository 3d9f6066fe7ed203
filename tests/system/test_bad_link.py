"""Changes over a link that delays, loses and breaks, and to a hub that is killed."""

import itertools
import random
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from eih_agent.cli.main import main
from eih_agent.errors import Refusal
from eih_agent.ground.client import NoAnswer
from tests.ground.hub import Hub
from tests.ground.link import BadLink, is_message


@pytest.fixture
def hub(tmp_path):
    with Hub(tmp_path) as hub:
        yield hub


def on_messages(faults):
    """Faults by the number of the message: 1 is a change's hello, 3 its command, 4 the answer."""
    numbers = itertools.count(1)
    return lambda direction, data: faults.get(next(numbers)) if is_message(data) else None


@pytest.mark.parametrize("each", [1, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.timeout(400)
def test_each_change_is_applied_exactly_once(hub, each):
    """Twenty stations at once, through 600 ms round trips with 3% loss."""

    def station(number):
        # Each link breaks under its first command or its answer, and then now and again.
        faults = {3 + number % 2: "cut"}
        if each > 1:
            later = random.Random(number).sample(range(7, 40), 3)
            faults |= dict(zip(later, ("cut", "cut", "freeze"), strict=True))
        with (
            BadLink(hub.port, 0.3, 0.03, on_messages(faults), seed=number) as link,
            hub.client(endpoint=link.endpoint, timeout_s=100) as client,
        ):
            answers = [client.set({"user.gas.priority": 100 * number + n}) for n in range(each)]
            return answers, link.counts

    with ThreadPoolExecutor(20) as pool:
        results = list(pool.map(station, range(1, 21)))
    answers = [answer for some, _ in results for answer in some]
    faults = sum((counts for _, counts in results), Counter())
    assert faults["cut_up"] >= 10 and faults["cut_down"] >= 10 and faults["lost"]
    assert any("repeated" in answer for answer in answers)
    with hub.client() as client:
        log = client.revisions(1000)[1:]
    assert {e["id"]: e["revision"] for e in log} == {a["id"]: a["revision"] for a in answers}
    wanted = [100 * number + n for number in range(1, 21) for n in range(each)]
    assert sorted(int(entry["changes"].split()[-1]) for entry in log) == wanted


@pytest.mark.parametrize("message", [3, 4])
def test_a_half_open_connection_heals(hub, message):
    with (
        BadLink(hub.port, fault=on_messages({message: "freeze"})) as link,
        hub.client(endpoint=link.endpoint, patience_s=0.4) as client,
    ):
        assert client.remove("gas")["revision"] == client.status()["revision"] == 2
        assert link.counts["connections"] >= 2


def test_a_command_that_sat_out_an_outage_is_refused(hub):
    with (
        BadLink(hub.port, fault=on_messages({3: "freeze"})) as link,
        hub.client(endpoint=link.endpoint, patience_s=0.4) as client,
    ):
        with pytest.raises(Refusal, match="outlived its time to live"):
            client.remove("gas", ttl_s=0.2)
        assert client.status()["revision"] == 1


def test_after_a_time_out_ctl_says_how_to_find_out(hub, capsys):
    with BadLink(hub.port, fault=on_messages({4: "freeze"})) as link:
        hub.station.write_text(hub.station.read_text().replace(hub.endpoint, link.endpoint))
        assert main(["ctl", "-c", str(hub.station), "--timeout", "2", "remove", "gas"]) == 1
        error = capsys.readouterr().err
        assert "is unknown" in error
        assert main(re.search(r"to find out: eih (.*)", error)[1].split()) == 0
        assert capsys.readouterr().out == "it was applied, as revision 2\n"
    hub.kill()
    with hub.client(timeout_s=0.1) as client, pytest.raises(NoAnswer, match="nothing was sent"):
        client.remove("lidar")


@pytest.mark.parametrize("kills", [3, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.timeout(1500)
def test_kills_in_mid_write_lose_no_acknowledged_change(hub, kills):
    acknowledged, stopping, chance = [], threading.Event(), random.Random(1)

    def change():
        with hub.client(timeout_s=60) as client:
            while not stopping.is_set():
                answer = client.set({"user.gas.priority": len(acknowledged) + 1})
                acknowledged.append(answer["revision"])

    in_mid_write = 0
    with ThreadPoolExecutor(1) as pool:
        changing = pool.submit(change)
        try:
            for _ in range(kills):
                # Changes follow each other without a pause. Catch one as its writing begins.
                give_up_at = time.monotonic() + 30
                count = len(acknowledged)
                while len(acknowledged) == count or not (hub.state / "settings.new").exists():
                    assert time.monotonic() < give_up_at and not changing.done(), changing.result(0)
                    time.sleep(0.0001)
                time.sleep(chance.choice([0, 0.001, 0.01]) * chance.random())
                hub.kill()
                in_mid_write += any(hub.state.glob("*.new"))
                hub.start()
        finally:
            stopping.set()
        changing.result()
    # A lost change would repeat a revision, and one applied twice would skip one.
    assert acknowledged == list(range(2, len(acknowledged) + 2))
    assert not hub.events("state_damaged") and in_mid_write >= kills // 10
    with hub.client() as client:
        status = client.status()
    assert (status["epoch"], status["users"][3]["priority"]) == (kills + 1, len(acknowledged))
    print(f"{len(acknowledged)} changes, {kills} kills, {in_mid_write} of them in mid-write")
