#!/usr/bin/env bash
# The planner's and the protocol's tests on aarch64, under qemu-user. Arguments go to pytest.
#
# Needs Debian and pip, but not root. Debian's arm64 Python and QEMU itself are only unpacked, into
# $EIH_ARM_CACHE, so this machine's dpkg and apt stay as they are. After one run,
# `$EIH_ARM_CACHE/python -m eih_agent ...` is `eih` on aarch64.
set -euo pipefail
cd "$(dirname "$0")/../.."

cache=$(realpath -m "${EIH_ARM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/eih-arm}")
host_python=${PYTHON:-python3}
[ $# -gt 0 ] || set -- tests/planning tests/study tests/firmware_bridge/test_{codec,schedule,transport,unit,keys}.py

# unpack ARCHITECTURE PACKAGE...: with their dependencies, into $cache/ARCHITECTURE-root.
unpack() {
    local architecture=$1 state=$cache/apt root=$cache/$1-root
    shift
    rm -rf "$state"
    mkdir -p "$state"/{lists,archives}/partial "$root"
    touch "$state/status"
    # The machine's sources and keys, without its state or the hooks that would touch that.
    cat > "$state/apt.conf" <<CONF
#clear APT::Architectures;
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
APT::Architecture "$architecture";
APT::Architectures { "$architecture"; };
APT::Sandbox::User "$(id -un)";
Dir::State "$state";
Dir::State::status "$state/status";
Dir::Cache "$state";
Dir::Log "$state";
CONF
    apt-get -qq -c "$state/apt.conf" update
    apt-get -qq -c "$state/apt.conf" install --download-only --no-install-recommends "$@"
    for package in "$state"/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
    rm -rf "$state"
}

host=$(dpkg --print-architecture)
if [ ! -e "$cache/unpacked" ]; then
    unpack arm64 python3 libstdc++6
    unpack "$host" qemu-user-static
    touch "$cache/unpacked"
fi

# It names itself as the interpreter, so that the processes which tests start are emulated too.
cat > "$cache/python" <<WRAPPER
#!/bin/sh
unset OPENBLAS_CORETYPE OPENBLAS_L2_SIZE PYTHONDONTWRITEBYTECODE
export PYTHONHOME="$cache/arm64-root/usr" PYTHONPATH="$PWD:$cache/wheels"
export PYTHONPYCACHEPREFIX="$cache/bytecode" PYTHONNOUSERSITE=1
exec "$cache/$host-root/usr/bin/qemu-aarch64-static" -L "$cache/arm64-root" -0 "$cache/python" \\
    "$cache/arm64-root/usr/bin/python3" "\$@"
WRAPPER
chmod +x "$cache/python"

read -r machine version < <("$cache/python" -c \
    'import os, sys; print(os.uname().machine, "%d.%d" % sys.version_info[:2])') || true
if [ "$machine" != aarch64 ]; then
    echo "the interpreter is ${machine:-broken}, not aarch64; remove $cache and try again" >&2
    exit 1
fi

wanted=$("$host_python" -c 'import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")
print("pytest", "pytest-timeout", "hypothesis", "scipy", "pymavlink", "aiohttp", "pillow",
      sep="\n")')
if [ "$wanted" != "$(cat "$cache/wheels/wanted" 2>/dev/null)" ]; then
    rm -rf "$cache/wheels"
    "$host_python" -m pip install -q --no-compile --target "$cache/wheels" --only-binary :all: \
        --python-version "$version" --platform manylinux_2_28_aarch64 \
        --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 -r <(echo "$wanted")
    echo "$wanted" > "$cache/wheels/wanted"
fi

echo "Python $version on $machine"
rm -f "$cache/results.xml"
"$cache/python" -m pytest -q -p no:cacheprovider --timeout 1200 --junitxml "$cache/results.xml" "$@"
# pytest is content if every test was skipped.
"$host_python" -c 'import sys, xml.etree.ElementTree as xml
suite = xml.parse(sys.argv[1]).find("testsuite")
sys.exit("no test ran" if suite.get("tests") == suite.get("skipped") else 0)' "$cache/results.xml"
