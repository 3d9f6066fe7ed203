"""`eih up` with `[wifi]` on real hostapd, wpa_supplicant and iw, in QEMU with simulated radios.

    [SLOWNESS=5] python -m tests.bench.wifi KERNEL_FOLDER

That is an unpacked Debian kernel with mac80211_hwsim. `make bench-wifi` fetches one, and names the
packages needed. The guest has no network, and sees this machine's files read-only. Its clock counts
instructions, so the figures do not depend on the speed of emulation. SLOWNESS makes each frame take
that many times its real time.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import mean

from firmware_bridge.unit import Unit
from tests.firmware_bridge.drivers.flows import flowing
from tests.firmware_bridge.drivers.rig import rig
from tests.namespaces import namespace
from tests.support import running, wait_until

SLOWNESS = float(os.environ.get("SLOWNESS", "1"))
SNRS_DB = {"near": 32, "middle": 15, "far": 6.5}
MODULES = [
    *("virtio_pci", "9pnet_virtio", "9p", "mac80211_hwsim", "ccm", "ctr", "cmac", "aesni_intel"),
    *("sch_htb", "sch_tbf", "sch_ingress", "cls_u32", "act_mirred", "ifb"),
]
INIT = """#!/busybox sh
for module in /modules/*; do
    case $module in *hwsim*) /busybox insmod $module radios=4 ;; *) /busybox insmod $module ;; esac
done
/busybox mount -t 9p -o ro,cache=loose,msize=262144,trans=virtio files /files
for pair in devtmpfs:dev proc:proc sysfs:sys tmpfs:run; do
    /busybox mount -t ${{pair%:*}} none /files/${{pair#*:}}
done
exec /busybox switch_root /files /bin/sh -c {command}
"""
ACCESS_POINT = """
interface=wlan0
ssid=hub
hw_mode=g
channel=1
wpa=2
rsn_pairwise=CCMP
wpa_passphrase=only-a-bench
"""
STATION = """
network={
    ssid="hub"
    scan_freq=2412
    psk="only-a-bench"
}
"""
HUB = """
hub = {bandwidth_hz = "20 MHz", backhaul_bps = "1 Gbit/s", compute_cps = 1e9}
radio.kind = "wifi"
agent.endpoint = "ipc:///run/units"
wifi.interface = "wlan0"
"""
USER = """
[[user]]
id = "02:00:00:00:0{}:00"
data_bits = {}
priority = {}
cycles_per_bit = 10
output_ratio = 1
"""
SETTLE_S, WINDOW_S = 20, 32
LONG_WINDOW_S = 96  # the agent moves its grants, and TCP takes seconds to follow each move
SHARES = 0.5, 0.3, 0.2
DATA_BITS = 8e9, 2.7e9, 1e9  # each needs about as much air


def boot(kernel):
    [version] = (path.name for path in (kernel / "lib/modules").iterdir())
    subprocess.run(["depmod", "-b", kernel, version], check=True)
    ask = ["modprobe", "-d", kernel, "-S", version, "--show-depends", "-a", *MODULES]
    lines = subprocess.check_output(ask, text=True).splitlines()
    modules = dict.fromkeys(line.split()[1] for line in lines if line.startswith("insmod"))
    inside = f"cd {shlex.quote(str(Path.cwd()))}; export PATH=/usr/sbin:/usr/bin TMPDIR=/run; "
    inside += f"export PYTHONPATH=$PWD SLOWNESS={SLOWNESS}; "
    inside += f"{shlex.quote(sys.executable)} -u -m tests.bench.wifi; busybox poweroff -f"
    with tempfile.TemporaryDirectory() as name:
        root = Path(name, "root")
        (root / "modules").mkdir(parents=True), (root / "files").mkdir()
        for number, module in enumerate(modules):
            shutil.copy(module, root / f"modules/{number:02}-{Path(module).name}")
        shutil.copy(shutil.which("busybox"), root)
        (root / "init").write_text(INIT.format(command=shlex.quote(inside)))
        (root / "init").chmod(0o755)
        subprocess.run("find . | cpio --quiet -o -H newc > ../initrd", shell=True, cwd=root)
        machine = (
            "qemu-system-x86_64 -accel tcg -icount shift=0,sleep=off -cpu max -m 1024 -nic none "
            "-display none -serial stdio -no-reboot -virtfs "
            "local,path=/,mount_tag=files,security_model=none,readonly=on,multidevs=remap"
        )
        image = ["-kernel", kernel / f"boot/vmlinuz-{version}", "-initrd", f"{name}/initrd"]
        line = "console=ttyS0 quiet panic=-1 mitigations=off"
        command = ["timeout", "5400", *machine.split(), *image, "-append", line]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
            met = False
            for said in guest.stdout:
                print(said.decode(errors="replace").rstrip(), flush=True)
                met |= b"every figure is met" in said
    return met


@contextmanager
def process(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as running_:
        try:
            yield
        finally:
            running_.terminate()


@contextmanager
def network():
    """Yields the hub's namespace, and the route of each station's upload."""
    with ExitStack() as stack:
        spaces = [stack.enter_context(namespace()) for _ in range(4)]
        air = map(str, (SLOWNESS, *SNRS_DB.values()))
        stack.enter_context(process(sys.executable, "-m", "tests.bench.wifi_air", *air))
        wait_until(Path("/run/airtime").exists)
        # The medium hears only radios that were made in its own namespace, wherever they go.
        for number, space in enumerate(spaces):
            move = f"iw phy phy{number} set netns name {space.name}"
            subprocess.run(move.split(), check=True)
            space.run(f"ip address add 10.1.0.{number + 1}/24 dev wlan{number}")
            space.run(f"ip link set wlan{number} up")
        hub, *stations = spaces
        Path("/run/hostapd.conf").write_text(ACCESS_POINT)
        stack.enter_context(process(*hub.command("hostapd", "/run/hostapd.conf")))
        wait_until(lambda: "ssid hub" in hub.run("iw dev"))
        Path("/run/station.conf").write_text(STATION)
        for number, space in enumerate(stations, 1):
            join = f"wpa_supplicant -i wlan{number} -c /run/station.conf"
            stack.enter_context(process(*space.command(*join.split())))
        yield hub, [(s, f"10.1.0.{n}", hub, "10.1.0.1") for n, s in enumerate(stations, 2)]


def joined(hub):
    return hub.run("iw dev wlan0 station dump").count("authorized:\tyes")


def airtime_s():
    return json.loads(Path("/run/airtime").read_text())


def air_is_quiet():
    before_s = sum(airtime_s())
    time.sleep(1)
    return sum(airtime_s()) - before_s < 0.05


def measure(routes, port, wait=time.sleep, settle_s=5, window_s=WINDOW_S):
    """Each station's rate, and its share of the stations' airtime."""
    hub = routes[0][2]
    wait_until(lambda: time.sleep(1) or joined(hub) == len(SNRS_DB), 60)
    with flowing(*((*route, port + n) for n, route in enumerate(routes))) as delivered:
        wait(settle_s)
        bits, air_s = delivered(), airtime_s()
        wait(window_s)
        rates = [(b - a) / window_s for a, b in zip(bits, delivered(), strict=True)]
        later_s = airtime_s()
    wait_until(air_is_quiet, 60)  # or the next run would connect behind what is left
    used_s = [b - a for a, b in zip(air_s, later_s, strict=True)]
    return rates, [time_s / sum(used_s) for time_s in used_s]


def controlled(hub, routes, port, data_bits, priorities, window_s=WINDOW_S):
    """The same under the controller, and the shares that it granted meanwhile."""
    Path("/run/hub.toml").write_text(HUB + "".join(map(USER.format, "123", data_bits, priorities)))
    granted = []

    def wait(seconds):
        granted.clear()
        for _ in range(10 * seconds):
            time.sleep(0.1)
            watcher.poll(0)
            granted.append([hz / 20e6 for hz in watcher.schedule.bandwidth_hz])

    with (
        running("up", "-c", "/run/hub.toml", prefix=hub.command(), stdout=subprocess.DEVNULL) as up,
        Unit("watcher", ["compute"], endpoint="ipc:///run/units") as watcher,
    ):
        wait_until(lambda: time.sleep(1) or "ifb" in hub.run("ip -details link"), 60)
        wait_until(lambda: watcher.poll(0.1) or watcher.schedule)
        found = measure(routes, port, wait, SETTLE_S, window_s)
        up.terminate(), up.wait()
    return *found, list(map(mean, zip(*granted, strict=True)))


def scheduled(hub, routes, port):
    """The driver alone, on a schedule that stands still."""
    users = [f"02:00:00:00:0{number}:00" for number in (1, 2, 3)]
    with rig(Path("/run"), "wifi", '[wifi]\ninterface = "wlan0"', prefix=hub.command()) as driver:
        driver.start()
        hertz = [1e6 * share for share in SHARES]
        assert not driver.apply(users, bandwidth_hz=hertz, lend_bandwidth=[0, 1, 2])
        return measure(routes, port, settle_s=SETTLE_S)


def show(name, rates, *shares):
    text = [" / ".join(f"{rate / 1e3:.0f}" for rate in rates) + " kbit/s"]
    for label, values in zip(("airtime", "granted"), shares, strict=False):
        text.append(f"{label} " + " / ".join(f"{share:.3f}" for share in values))
    print(f"{name}: {', '.join(text)}")


def kept(name, rates, used, granted):
    error = max(abs(a / b - 1) for a, b in zip(used, granted, strict=True))
    show(f"{name}, kept within {error:.0%}", rates, used, granted)
    return error


def in_the_guest():
    with network() as (hub, routes):
        [alone_bps], _ = measure(routes[:1], 9000, settle_s=SETTLE_S)
        show("the near station alone", [alone_bps])
        show("no controller", *measure(routes, 9010))
        first = controlled(hub, routes, 9020, [1e10] * 3, [1, 0, 0])
        show(f"near has priority, and gets {first[0][0] / alone_bps:.0%}", *first)
        errors = [
            kept("no priority", *controlled(hub, routes, 9030, DATA_BITS, [0] * 3, LONG_WINDOW_S)),
            kept("fixed shares", *scheduled(hub, routes, 9040), SHARES),
        ]
    if first[0][0] >= 0.8 * alone_bps and max(errors) <= 0.15:
        print("every figure is met")


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(0 if boot(Path(sys.argv[1]).absolute()) else "a figure was missed")
    assert os.getppid() == 1 and Path("/sys/module/mac80211_hwsim").exists(), __doc__
    in_the_guest()
