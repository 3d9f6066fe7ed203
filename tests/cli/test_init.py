import json
import stat

import pytest

from eih_agent.cli.main import main
from eih_agent.settings.load import load_scenario


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_writes_valid_files_and_private_secrets(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--port", "6001", "--json"]) == 0
    assert sorted(json.loads(capsys.readouterr().out)["files"]) == sorted(
        map(str, contents(tmp_path))
    )
    assert [stat.S_IMODE(p.stat().st_mode) for p in tmp_path.glob("keys/*_secret")] == [0o600] * 2
    assert load_scenario(tmp_path / "hub.toml").ground.endpoint == "tcp://127.0.0.1:6001"
    for name in ("hub.toml", "ground.toml"):
        assert main(["check", str(tmp_path / name), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["warnings"] == []


def test_it_never_overwrites(tmp_path, capsys):
    (tmp_path / "ground.toml").write_text("mine")
    before = contents(tmp_path)
    assert main(["init", str(tmp_path)]) == 1
    assert "never overwrites" in capsys.readouterr().err and contents(tmp_path) == before


@pytest.mark.parametrize("flags", [["--port", "0"], ["--port", "65536"], ["--station", "../x"]])
def test_a_bad_flag_writes_nothing(tmp_path, flags):
    assert (main(["init", str(tmp_path), *flags]), contents(tmp_path)) == (2, {})


@pytest.mark.parametrize("name", ['a "b" \\ é :7450', "deep" * 40])
def test_any_folder_gets_a_socket_path_that_fits(tmp_path_factory, name):
    base = tmp_path_factory.mktemp("i")
    endpoints = set()
    for folder in (base / name, base / f"{name}2"):
        assert main(["init", str(folder), "--port", "6001"]) == 0
        endpoints.add(load_scenario(folder / "hub.toml").agent.endpoint)
    assert [len(endpoint.encode()) <= 106 for endpoint in endpoints] == [True, True]


def test_check_warns_of_keys_that_would_fail_in_flight(tmp_path, capsys):
    main(["init", str(tmp_path)])
    (tmp_path / "keys/ground.key").unlink()
    (tmp_path / "keys/hub.key_secret").chmod(0o644)
    assert main(["check", str(tmp_path / "hub.toml")]) == 0
    out = capsys.readouterr().out
    assert "anyone on this machine can read" in out and "nobody can change the hub" in out
    (tmp_path / "keys/hub.key").unlink()
    assert main(["check", str(tmp_path / "ground.toml")]) == 2
