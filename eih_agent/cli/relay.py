"""`eih relay`: receive, compute on and forward files on the hub."""

import argparse
import re
import shutil
from functools import partial
from pathlib import Path
from urllib.parse import unquote

from eih_agent.cli import datapath
from eih_agent.cli.arguments import checked
from eih_agent.errors import InputError
from eih_agent.settings.fields import ENDPOINT
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario
from eih_agent.settings.relay import Relay, RelayUser
from firmware_bridge.keys import ClientKeys, read_key_folder, read_secret_key
from firmware_bridge.process import configure_logging
from firmware_bridge.relay.hub.loop import Hub, HubSettings
from firmware_bridge.relay.hub.processors import Command, Processor
from firmware_bridge.relay.link import ServerKeys
from firmware_bridge.relay.running import run_until_stopped
from firmware_bridge.transport import is_local

_LEAST_TABLE = """
    [relay]
    store = "store"
    listen = "tcp://127.0.0.1:7460"
    collector = "tcp://127.0.0.1:7461\""""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", metavar="FILE", type=Path, help="the hub's settings")
    parser.add_argument(
        "--endpoint", type=checked(ENDPOINT), help="the agent's, instead of agent.endpoint"
    )
    datapath.add_make_key(parser, "relay")


def run(args: argparse.Namespace) -> None:
    if args.make_key:
        datapath.make_key(args, "relay", "it is the --hub-key of the sensors and the collector")
        return
    if args.config is None:
        raise InputError("give the hub's settings with -c FILE")
    scenario = load_scenario(args.config)
    if scenario.relay is None:
        raise InputError(f"{args.config}: this needs a [relay] table, at the least:{_LEAST_TABLE}")
    with datapath.reading_keys():
        settings = _settings(scenario, scenario.relay, args.endpoint or scenario.agent.endpoint)
    configure_logging()
    hub = run_until_stopped(partial(Hub, settings=settings))
    datapath.summarise(
        args,
        hub.progress(),
        "Bytes received: {received_bytes:,}. Computed on: {computed_bytes:,}. "
        "Sent on: {sent_bytes:,}. Still stored: {stored_bytes:,}.",
    )


def _settings(scenario: Scenario, relay: Relay, agent: str | None) -> HubSettings:
    if agent and not is_local(agent):
        if not relay.agent_key:
            raise InputError(f"the agent at {agent} uses CURVE, so relay.agent_key must be given")
        agent = re.sub(r"//(\*|0\.0\.0\.0):", "//127.0.0.1:", agent).replace("[::]", "[::1]")
    secret = relay.secret_key
    sensor_keys = None
    if secret and relay.sensor_keys:
        users = {key: unquote(name) for key, name in read_key_folder(relay.sensor_keys).items()}
        sensor_keys = ServerKeys(read_secret_key(secret), users)
    return HubSettings(
        store=relay.store,
        listen=relay.listen,
        collector=relay.collector,
        core_cps=relay.core_cps or scenario.hub.compute_cps / relay.workers,
        workers=relay.workers,
        processor=relay.processor,
        processors={user.id: _processor(user) for user in relay.users},
        pace_uploads=relay.pace_uploads,
        sensor_keys=sensor_keys,
        collector_keys=_client_keys(relay.collector_key, secret),
        agent=agent,
        agent_keys=_client_keys(relay.agent_key, secret),
        paused={user.id for user in scenario.users if user.paused},
        storage_bytes=scenario.hub.storage_bits / 8,
    )


def _client_keys(server: Path | None, secret: Path | None) -> ClientKeys | None:
    return ClientKeys.load(server, secret) if server and secret else None


def _processor(user: RelayUser) -> Processor:
    if user.command is None:
        return user.processor or "none"
    if not shutil.which(user.command[0]):
        raise InputError(f"relay.user[{user.id!r}].command: no program {user.command[0]!r} to run")
    return Command(user.command, user.time_limit_s, user.suffix)
