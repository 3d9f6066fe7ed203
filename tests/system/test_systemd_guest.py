"""An installed board boots in QEMU with no network, and has its clock set back to 1970.

A container cannot show this much where the machine keeps its controllers on cgroup v1.
"""

import subprocess

import pytest

from firmware_bridge.drivers.cgroup import group_name
from tests.firmware_bridge.drivers.test_guest import kernel
from tests.firmware_bridge.relay.ends import write
from tests.namespaces import need
from tests.system.board import clean_board

CHECK = f"""
trap 'systemctl poweroff -ff' EXIT
soon() {{ for _ in $(seq 200); do eval "$1" && return; sleep 1; done; echo "never: $1"; false; }}
group=/sys/fs/cgroup/eih-groups.service/users/{group_name("cam-1")}
limited() {{ grep -qs '^[0-9]' $group/cpu.max; }}
chgrp dialout /dev/ttyS1; chmod 660 /dev/ttyS1  # as udev would
soon "systemctl is-active --quiet eih-agent" && echo "seen: ready at boot"
date -s 1970-01-02 && systemctl restart eih-agent && echo "seen: ready in $(date +%Y)"

soon limited && echo "seen: a quota"
sleep 1000 & echo $! > $group/cgroup.procs
systemctl stop eih-cgroup
limited || echo "seen: stop $(systemctl show --value -p Result eih-cgroup)"
systemctl start eih-cgroup
soon limited && grep -qx $! $group/cgroup.procs && echo "seen: the process outlasts the driver"
test -e /sys/fs/cgroup/eih || echo "seen: systemd's own tree untouched"
sed -i 's|eih-groups.service/users|eih/users|' /etc/eih/hub.toml; systemctl restart eih-cgroup
group=/sys/fs/cgroup/eih/users/{group_name("cam-1")}
soon limited && echo "seen: a quota at the path of release 1.0"
soon "ls -l /proc/\\$(systemctl show --value -p MainPID eih-source@line)/fd | grep -q ttyS1" &&
    echo "seen: the serial line open"
echo "seen: memory.max $(cat /sys/fs/cgroup/system.slice/eih-agent.service/memory.max)"
journalctl --boot --unit 'eih-*' --output cat --no-pager
"""
FILES = {
    "etc/eih/sources/line.env": b"ARGS=srsran /dev/ttyS1\n",
    "root/check": CHECK.encode(),
    "etc/systemd/system/check.service": b"[Service]\nExecStart=/bin/bash /root/check\n"
    b"StandardOutput=file:/dev/console\n[Install]\nWantedBy=multi-user.target\n",
}


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.timeout(1200)
def test_the_cgroup_unit_and_the_limits_on_a_kernel_of_their_own():
    need("qemu-system-x86_64", "mke2fs")
    image = kernel()
    with clean_board() as board:
        board.install_offline()
        board.add_settings('[cgroup]\ncore_cps = 5e9\npath = "eih-groups.service/users"\n')
        write(board.root, FILES)
        board.run("systemctl enable check eih-cgroup eih-source@line; systemctl mask serial-getty@")
        board.cut_power()
        disk = board.root.with_name("disk")
        subprocess.run(["mke2fs", "-qt", "ext4", "-d", board.root, disk, "1G"], check=True)
        line = (
            "root=/dev/nvme0n1 rootwait rw init=/lib/systemd/systemd console=ttyS0 quiet panic=-1"
        )
        machine = "-accel tcg -cpu max -m 1024 -nic none -display none -no-reboot"
        devices = "-serial stdio -serial null -device nvme,drive=disk,serial=1"
        boot = [
            "-kernel",
            image,
            "-append",
            line,
            "-drive",
            f"file={disk},format=raw,if=none,id=disk",
        ]
        console = subprocess.check_output(
            ["qemu-system-x86_64", *machine.split(), *devices.split(), *boot],
            stdin=subprocess.DEVNULL,
            text=True,
            errors="replace",
            timeout=900,
        )
    seen = [line.partition("seen: ")[2] for line in console.splitlines() if "seen: " in line]
    assert seen == [
        "ready at boot",
        "ready in 1970",
        "a quota",
        "stop success",
        "the process outlasts the driver",
        "systemd's own tree untouched",
        "a quota at the path of release 1.0",
        "the serial line open",
        f"memory.max {512 << 20}",
    ], console
