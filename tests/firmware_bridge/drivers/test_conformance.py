"""`eih hil check` on each driver, as a dry run and for real."""

import subprocess
from pathlib import Path

import pytest

from tests.firmware_bridge.drivers.rig import HUB
from tests.firmware_bridge.drivers.test_cgroup import machine  # noqa: F401
from tests.firmware_bridge.drivers.test_serial import cable, radio  # noqa: F401
from tests.namespaces import namespace, need, veth
from tests.support import EIH

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[3] / "config/drivers.toml"


def check(folder, kind, settings, *flags, prefix=()):
    config = folder / "hub.toml"
    config.write_text(settings)
    unit = [*prefix, *EIH, "unit", kind, "-c", config, *flags]
    command = [
        *EIH,
        "hil",
        "check",
        "--endpoint",
        f"ipc://{folder}/s",
        "--user",
        "cam",
        "--",
        *unit,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "SKIP" not in done.stdout


@pytest.mark.parametrize("kind", ["tc", "cgroup", "serial"])
def test_a_dry_run(tmp_path, kind):
    check(tmp_path, kind, EXAMPLE.read_text(), "--dry-run")


@pytest.mark.root
def test_tc(tmp_path):
    need("tc")
    settings = '[tc]\nbackhaul_interface = "sat"\naccess_interface = "sat"\n'
    with namespace() as hub, namespace() as centre:
        veth("sat", (hub, "10.2.0.1/24"), (centre, "10.2.0.2/24"))
        settings += 'user = [{ id = "cam", port = 7001 }]'
        check(tmp_path, "tc", HUB + settings, prefix=hub.command())


@pytest.mark.root
def test_cgroup(tmp_path, machine):  # noqa: F811
    check(tmp_path, "cgroup", f'{HUB}[cgroup]\ncore_cps = 1e10\npath = "{machine.name}/eih"')


def test_serial(tmp_path, cable):  # noqa: F811
    check(tmp_path, "serial", HUB + '[serial]\ndevice = "tty"')
