"""`eih unit`: run a driver that applies schedules to hardware."""

import argparse
import ipaddress
import signal
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import structlog

from eih_agent.cli.arguments import checked
from eih_agent.errors import InputError
from eih_agent.output import print_json, printable
from eih_agent.settings.fields import ENDPOINT, Text
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario
from firmware_bridge import transport
from firmware_bridge.addresses import as_called, host_and_port
from firmware_bridge.drivers.cgroup import CgroupDriver, CgroupOptions
from firmware_bridge.drivers.driver import Driver, Show
from firmware_bridge.drivers.htb import Match, mac_address
from firmware_bridge.drivers.serial.radio import SerialDriver, SerialOptions
from firmware_bridge.drivers.tc import TcDriver, TcOptions
from firmware_bridge.drivers.wifi import WifiDriver
from firmware_bridge.keys import ClientKeys, KeyFileError
from firmware_bridge.process import Signals, catching, configure_logging
from firmware_bridge.protocol.limits import MAX_ID_BYTES, valid_id
from firmware_bridge.throttle import ThrottledLog
from firmware_bridge.unit import Unit

_NAME = Text(f"printable text of 1 to {MAX_ID_BYTES} bytes", valid_id)
_LEAST_TABLES = {
    "tc": 'backhaul_interface = "eth0"',
    "wifi": 'interface = "wlan0"',
    "cgroup": 'core_cps = "1.5 GHz"',
    "serial": 'device = "/dev/ttyUSB0"',
}
_ACTIONS_KEPT = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "kind",
        choices=_LEAST_TABLES,
        help="tc shapes network links, wifi shares an access point's air, cgroup shares the "
        "processor, serial drives a radio",
    )
    add("-c", "--config", metavar="FILE", type=Path, required=True, help="the hub's settings")
    add("--dry-run", action="store_true", help="print each action, and change nothing")
    add("--endpoint", type=checked(ENDPOINT), help="the agent's, instead of agent.endpoint")
    add("--name", type=checked(_NAME), help="this unit's name; by default its kind")
    add("--server-key", type=Path, metavar="FILE", help="the agent's public key, for CURVE")
    add("--secret-key", type=Path, metavar="FILE", help="this unit's secret key, for CURVE")


def run(args: argparse.Namespace) -> None:
    configure_logging()
    scenario = load_scenario(args.config)
    if getattr(scenario, args.kind) is None:
        raise InputError(
            f"{args.config}: this driver needs a [{args.kind}] table, at the least:\n"
            f"    [{args.kind}]\n    {_LEAST_TABLES[args.kind]}"
        )
    keys = _keys(args)
    endpoint = _endpoint(args, scenario, keys)
    actions: deque[str] = deque(maxlen=_ACTIONS_KEPT if args.json else None)
    build = {"tc": _tc, "wifi": _wifi, "cgroup": _cgroup, "serial": _serial}[args.kind]
    driver = build(scenario, actions.append if args.dry_run else None)

    def print_actions() -> None:
        # Here and not in the driver, where a closed pipe would pass for the hardware's failure.
        while actions and not args.json:
            print(printable(actions.popleft()), flush=not actions)

    name = args.name or args.kind
    with (
        catching(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals,
        Unit(name, driver.roles, driver.apply, endpoint=endpoint, keys=keys) as unit,
    ):
        try:
            driver.start()
            structlog.get_logger().info("driver_started", unit=name, endpoint=endpoint)
            _serve(driver, unit, signals, print_actions)
        finally:
            driver.stop()
    if args.json:
        epoch, sequence = unit.schedule.version if unit.schedule else (0, 0)
        print_json({"unit": name, "epoch": epoch, "sequence": sequence, "actions": list(actions)})


def _serve(driver: Driver, unit: Unit, signals: Signals, each_turn: Callable[[], None]) -> None:
    log = ThrottledLog(structlog.get_logger(unit=unit.name))
    unit.watch(signals.fileno())
    if (descriptor := driver.fileno()) is not None:
        unit.watch(descriptor)
    due_s = time.monotonic() + driver.interval_s
    while not signals.take():
        unit.poll(due_s - time.monotonic())
        each_turn()
        if descriptor is not None or time.monotonic() >= due_s:
            due_s = time.monotonic() + driver.interval_s
            try:
                for report in driver.tend():
                    unit.report(report)
            except OSError as error:  # the next schedule mends it, or its ack tells the agent
                log.warning("hardware_failed", error=str(error))


def _keys(args: argparse.Namespace) -> ClientKeys | None:
    if bool(args.server_key) != bool(args.secret_key):
        raise InputError("--server-key and --secret-key must be given together")
    try:
        return ClientKeys.load(args.server_key, args.secret_key) if args.server_key else None
    except KeyFileError as error:
        raise InputError(str(error)) from None


def _endpoint(args: argparse.Namespace, scenario: Scenario, keys: ClientKeys | None) -> str:
    endpoint: str = args.endpoint or scenario.agent.endpoint or transport.default_endpoint()
    if not keys and not transport.is_local(endpoint):
        raise InputError(f"{endpoint} needs CURVE keys; give --server-key and --secret-key")
    return as_called(endpoint)


def _reports(setting: bool | None, scenario: Scenario) -> bool:
    """The relay reports the same totals, and the agent would count them twice."""
    return scenario.relay is None if setting is None else setting


def _tc(scenario: Scenario, show: Show | None) -> Driver:
    tc = scenario.tc
    assert tc is not None
    far = scenario.ground and scenario.ground.centre, scenario.relay and scenario.relay.collector
    hosts = [host_and_port(end)[0] for end in far if end and not transport.is_local(end)]
    options = TcOptions(
        tc.backhaul_interface,
        tc.access_interface,
        [Match(user.id, _network(user.address), user.port) for user in tc.users],
        _control_ports(tc.control_ports, scenario),
        queue_bytes=int(tc.queue_bits / 8),
        header_bytes=int(tc.header_bits / 8),
        reported_roles=["backhaul"] * _reports(tc.report, scenario)
        + ["radio"] * (tc.report is not False),
        ping_host=tc.ping_host or next(iter(hosts), None),
    )
    return TcDriver(options, show)


def _wifi(scenario: Scenario, show: Show | None) -> Driver:
    wifi = scenario.wifi
    assert wifi is not None
    options = TcOptions(
        None,
        wifi.interface,
        [Match(u.id, _network(u.address), mac=mac_address(u.mac or "")) for u in wifi.users],
        _control_ports(wifi.control_ports, scenario),
        queue_bytes=int(wifi.queue_bits / 8),
        header_bytes=int(wifi.header_bits / 8),
        reported_roles=["radio"] * (wifi.report is not False),
    )
    return WifiDriver(options, show)


def _network(address: str | None) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    return ipaddress.ip_network(address) if address else None


def _control_ports(given: tuple[int, ...], scenario: Scenario) -> list[int]:
    ground = scenario.ground
    ends = scenario.agent.endpoint, ground and ground.endpoint, ground and ground.centre
    ports = (host_and_port(end)[1] for end in ends if end and end.startswith("tcp://"))
    return sorted({*given, *(int(port) for port in ports if port != "*")})


def _cgroup(scenario: Scenario, show: Show | None) -> Driver:
    cgroup = scenario.cgroup
    assert cgroup is not None
    users = [user.id for user in scenario.users]
    report = _reports(cgroup.report, scenario)
    return CgroupDriver(CgroupOptions(cgroup.path, cgroup.core_cps, users, report), show)


def _serial(scenario: Scenario, show: Show | None) -> Driver:
    serial = scenario.serial
    assert serial is not None
    nodes = {user.id: user.node for user in serial.users}
    options = SerialOptions(str(serial.device), serial.baud, serial.ack_timeout_s, nodes)
    return SerialDriver(options, show)
