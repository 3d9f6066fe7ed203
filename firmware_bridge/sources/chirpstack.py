"""Each LoRaWAN device's SNR, from the JSON events of ChirpStack 3 or 4."""

import base64
import io
import re
from collections.abc import Iterator
from typing import Any

from firmware_bridge.protocol import Channel
from firmware_bridge.sources.json_objects import inner, number, objects, records
from firmware_bridge.sources.reading import Account, Reading, Times

_MOST_SNR_DB = 40  # A LoRa receiver gives quarters of a dB in one signed byte.
_HEX = re.compile(r"(?:[0-9a-f]{16}){1,2}")
_BASE64_EUI = re.compile(r"[A-Za-z0-9+/]{11}=")


def read_chirpstack(
    file: io.BufferedReader, account: Account, gateway: str | None = None
) -> Iterator[Reading]:
    """One sample for each uplink: at `gateway`, or else at the gateway that heard it best."""
    times = Times()
    for event in records(file, account):
        if isinstance(event, str):  # such as the topic that mosquitto_sub -v puts first
            continue
        if not (device := eui(inner(event, "deviceInfo").get("devEui", event.get("devEUI")))):
            account.skip("not a device's event")
            continue
        account.recognised = True
        receptions = objects(event.get("rxInfo"))
        ours = [
            each
            for each in receptions
            if gateway is None or gateway == eui(each.get("gatewayId", each.get("gatewayID")))
        ]
        snrs_db = [snr for each in ours if (snr := _snr_db(each, event)) is not None]
        if not receptions:
            account.skip("not an uplink")
        elif event.get("relayRxInfo"):  # The gateway heard the relay, not the device.
            account.skip("relayed uplink")
        elif not ours:
            account.skip("heard only by other gateways")
        elif not snrs_db:
            account.skip("no SNR, or an impossible one")
        else:
            time_s = times.first(
                # `_date` is what the CampusIoT archives add to version 3's events.
                *map(event.get, ("time", "publishedAt", "_date")),
                *(each.get(key) for key in ("nsTime", "gwTime", "time") for each in receptions),
            )
            yield Reading(time_s, Channel([device], [max(snrs_db)], "snr_db"))


def eui(value: object) -> str | None:
    """An id in lower-case hex. Version 3's protobuf marshaler writes it in base64."""
    if not isinstance(value, str):
        return None
    if _BASE64_EUI.fullmatch(value):
        return base64.b64decode(value).hex()
    digits = re.sub(r"[-:\s]", "", value.lower())
    return digits if _HEX.fullmatch(digits) else None


def _snr_db(reception: dict[str, Any], event: dict[str, Any]) -> float | None:
    modulation = inner(event, "txInfo").get("modulation")
    if modulation in ("FSK", "LR_FHSS") or (
        isinstance(modulation, dict) and modulation.keys() & {"fsk", "lrFhss"}
    ):
        return None  # Only LoRa frames have an SNR; the others carry a 0.
    # Version 4 leaves out every field that is 0.
    omitted = 0.0 if "deviceInfo" in event and "rssi" in reception else None
    snr_db = number(reception.get("snr", reception.get("loRaSNR", omitted)))
    return snr_db if snr_db is not None and abs(snr_db) <= _MOST_SNR_DB else None
