"""Each LoRaWAN device's SNR, from the JSON events of ChirpStack 3 or 4."""

import base64
import io
import math
import re
from collections.abc import Iterator
from typing import Any

from firmware_bridge.protocol import Channel
from firmware_bridge.sources.json_objects import inner, number, objects, records
from firmware_bridge.sources.reading import Account, Reading, Times

_MOST_SNR_DB = 40  # A LoRa receiver gives quarters of a dB in one signed byte.
_FRAME_BYTES, _PAYLOAD_BYTES = 255, 242
# Spreading factor and bandwidth by data rate. Rate 6 differs by region, and this is the slower.
_USUAL_RATES: dict[float | None, tuple[float, float]] = {
    **{rate: (12 - rate, 125e3) for rate in range(6)},
    6: (7, 250e3),
}
_US915_RATES: dict[float | None, tuple[float, float]] = {
    **{rate: (10 - rate, 125e3) for rate in range(4)},
    4: (8, 500e3),
}
_NO_METADATA = (
    "ChirpStack 3 gives no SNR until the service profile has 'Add gateway meta-data' "
    "(AddGWMetadata) turned on"
)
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
        if not receptions and "txInfo" in event and "fCnt" in event and "deviceInfo" not in event:
            account.skip("uplink with no gateway metadata")
            account.warn(_NO_METADATA)
        elif not receptions:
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
            rates_bps = [rate] if (rate := _rate_bps(event)) else None
            yield Reading(time_s, Channel([device], [max(snrs_db)], rates_bps=rates_bps))


def eui(value: object) -> str | None:
    """An id in lower-case hex. Version 3's protobuf marshaler writes it in base64."""
    if not isinstance(value, str):
        return None
    if _BASE64_EUI.fullmatch(value):
        return base64.b64decode(value).hex()
    digits = re.sub(r"[-:\s]", "", value.lower())
    return digits if _HEX.fullmatch(digits) else None


def _rate_bps(event: dict[str, Any]) -> float | None:
    """What the longest frames carry at the uplink's data rate, sent back to back."""
    sent = inner(event, "txInfo")
    lora = inner(inner(sent, "modulation"), "lora") or inner(sent, "loRaModulationInfo")
    factor, band_hz = number(lora.get("spreadingFactor")), number(lora.get("bandwidth"))
    if not (factor and band_hz):
        american = 902e6 < (number(sent.get("frequency")) or 0) < 915e6
        rates = _US915_RATES if american else _USUAL_RATES
        factor, band_hz = rates.get(number(sent.get("dr", event.get("dr"))), (0, 0))
    if not (5 <= factor <= 12 and 7 < band_hz < 2e6):
        return None
    symbol_s = 2**factor / (band_hz * 1000 if band_hz < 2000 else band_hz)  # version 3 gives kHz
    bits_per_block = 4 * (factor - 2 * (symbol_s > 0.016))
    symbols = 20.25 + 5 * math.ceil((8 * _FRAME_BYTES - 4 * factor + 44) / bits_per_block)
    return round(8 * _PAYLOAD_BYTES / (symbols * symbol_s), 1)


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
