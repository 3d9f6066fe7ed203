"""test_cgroup.py again, on cgroup v2: a real kernel in QEMU, with this Python and this code."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.namespaces import need

PROJECT = Path(__file__).resolve().parents[3]
_LEFT_OUT = re.compile(r"(scipy|matplotlib|mypy|ruff|pymavlink|lxml|pip|PIL|fontTools|cvxpy)\b.*")
_INIT = """#!/busybox sh
/busybox mkdir -p /bin /dev /proc /sys /tmp
/busybox ln -s /busybox /bin/sh
/busybox mount -t devtmpfs dev /dev
/busybox mount -t proc proc /proc
/busybox mount -t sysfs sys /sys
/busybox mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo +cpu > /sys/fs/cgroup/cgroup.subtree_control
cd {project}
export PATH=/bin EIH_REQUIRE_ROOT=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
{python} -m pytest -qs --color=no --tb=short -p pytest_timeout --timeout=300 -m '' {tests}
echo "cgroup2 tests exit $? on Linux $(/busybox uname -r)"
/busybox poweroff -f
"""


def kernel():
    found = os.environ.get("EIH_GUEST_KERNEL") or max(Path("/boot").glob("vmlinuz-*"), default=None)
    if not found or platform.machine() != "x86_64":
        pytest.skip("needs an x86-64 kernel in /boot, or its path in EIH_GUEST_KERNEL")
    return found


def guest_files():
    """The interpreter, its packages, the project, and the shared libraries that they load."""
    packages, library = Path(sysconfig.get_path("purelib")), Path(sysconfig.get_path("stdlib"))
    tops = [PROJECT / name for name in ("eih_agent", "firmware_bridge", "tests", "pyproject.toml")]
    tops += [path for path in packages.iterdir() if not _LEFT_OUT.fullmatch(path.name)]
    tops += [path for path in library.iterdir() if path.name not in ("test", "site-packages")]
    tops += [Path(sys.executable), Path(sys.prefix, "pyvenv.cfg"), Path(sys._base_executable)]
    files = {path for top in tops for path in (top, *top.rglob("*")) if path.is_file()}
    files = {path for path in files if not re.search(r"\.(a|opt-\d\.pyc)$", path.name)}
    binaries = [sys.executable, *(path for path in files if path.suffix == ".so")]
    linked = subprocess.run(["ldd", *binaries], capture_output=True, text=True).stdout
    files |= {Path(os.path.normpath(path)) for path in re.findall(r"(/\S+) \(0x", linked)}
    return sorted(files | {parent for path in files for parent in path.parents[:-1]})


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_cgroup_driver_on_version_2(tmp_path):
    need("qemu-system-x86_64", "busybox", "cpio")
    image = kernel()
    if not subprocess.run(["ldd", shutil.which("busybox")], capture_output=True).returncode:
        pytest.skip("needs a static busybox")
    shutil.copy(shutil.which("busybox"), tmp_path / "busybox")
    words = {"project": PROJECT, "python": sys.executable}
    words["tests"] = Path(__file__).with_name("test_cgroup.py")
    (tmp_path / "init").write_text(
        _INIT.format(**{k: shlex.quote(str(v)) for k, v in words.items()})
    )
    (tmp_path / "init").chmod(0o755)

    initrd = tmp_path / "initrd"
    machine = ["-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "4096", "-nic", "none"]
    boot = ["-kernel", image, "-initrd", initrd, "-append", "console=ttyS0 quiet panic=-1"]
    try:
        with initrd.open("wb") as archive:
            names = "\n".join(map(str, ["init", "busybox", *guest_files()])).encode()
            pack = ["cpio", "--create", "--format=newc", "--dereference", "--quiet"]
            subprocess.run(pack, input=names, stdout=archive, cwd=tmp_path, check=True)
        console = subprocess.check_output(
            ["qemu-system-x86_64", "-nographic", "-no-reboot", *machine, *boot],
            stdin=subprocess.DEVNULL,
            text=True,
            errors="replace",
            timeout=800,
        )
    finally:
        initrd.unlink()
    console = console.rpartition("Booting from ROM")[2].replace("\x1b", "")
    print(console)
    assert "cgroup2 tests exit 0" in console
