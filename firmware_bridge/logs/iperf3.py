"""A link's rate in each interval, from iperf3's console or JSON output."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from firmware_bridge.logs import LogError
from firmware_bridge.logs.text import Lines
from firmware_bridge.protocol.limits import MAX_AMOUNT

_MOST_JSON_CHARS = 64 << 20
_JSON = re.compile(r'"(?:connected|test_start|intervals)"\s*:\s*[\[{]')
_ROW = re.compile(
    r"\[ *(?P<stream>\*?\d+|SUM)\](?:\[(?P<way>[TR]X-[CS])\])?\s+"
    r"(?P<start>\d{1,9}[.,]\d+) *- *(?P<end>\d{1,9}[.,]\d+)\s+sec\s+[\d.,]+\s+[KMGT]?Bytes\s+"
    r"(?P<rate>\d{1,15}(?:[.,]\d+)?)\s+(?P<prefix>[KMGT]?)(?P<unit>bits|Bytes)/sec(?P<rest>.*)"
)
_REVERSED = "iperf3 ran in reverse mode, so these rates are of the download"
_OFFERED = "these are the rates at which iperf3 sent UDP, not what arrived; use the server's output"


@dataclass
class Measurement:
    """Runs follow one another with no gap."""

    time_s: list[float] = field(default_factory=list)
    rate_bps: list[float] = field(default_factory=list)
    warnings: dict[str, None] = field(default_factory=dict)
    _end_s: float = 0.0

    def add(self, length_s: float, rate_bps: float) -> None:
        # A run ends with a sliver of an interval, whose rate is noise.
        usual_s = self._end_s / len(self.time_s) if self.time_s else 0.0
        if usual_s / 5 < length_s < 1e9 and 0 <= rate_bps <= MAX_AMOUNT:
            self.time_s.append(round(self._end_s, 6))
            self.rate_bps.append(rate_bps)
            self._end_s += length_s


def is_iperf3(start: str) -> bool:
    return bool(_ROW.search(start) or _JSON.search(start))


def read_iperf3(lines: Lines) -> Measurement:
    found = Measurement()
    (_read_json if _JSON.search(lines.start) else _read_console)(lines, found)
    if not found.time_s:
        raise LogError("; ".join(["iperf3 measured no interval", *found.warnings]))
    return found


def _read_console(lines: Iterable[str], found: Measurement) -> None:
    span, streams = (0.0, 0.0), dict[str, float]()
    echoed = False

    def flush() -> None:
        if streams:
            found.add(span[1] - span[0], streams.get("SUM", sum(streams.values())))
            streams.clear()

    for line in lines:
        if re.search("Connecting to host|Client connecting", line) or (
            "Accepted connection" in line and not echoed
        ):
            flush()
            span, echoed = (0.0, 0.0), False
        echoed |= "Server output:" in line  # the same run again, as the other end saw it
        if "Reverse mode" in line:
            found.warnings[_REVERSED] = None
        if "Total Datagrams" in line and "Jitter" not in line:
            found.warnings[_OFFERED] = None
        row = _ROW.search(line)
        if not row or echoed or row["way"] in ("RX-C", "TX-S"):
            continue
        start_s, end_s, rate = (float(row[k].replace(",", ".")) for k in ("start", "end", "rate"))
        # iperf 2 does not label its summary, which spans the whole run.
        summing_up = start_s == 0 and span[0] > 0 and end_s >= span[1]
        if summing_up or re.search("sender|receiver|omitted", row["rest"]):
            continue
        if (start_s, end_s) != span:
            flush()
            span = start_s, end_s
        power = " KMGT".index(row["prefix"] or " ")
        streams[row["stream"]] = rate * (1000**power if row["unit"] == "bits" else 8 * 1024**power)
    flush()


def _read_json(lines: Iterable[str], found: Measurement) -> None:
    parts, size = [], 0
    for line in lines:
        parts.append(line)
        if (size := size + len(line)) > _MOST_JSON_CHARS:
            raise LogError(f"larger than the limit of {_MOST_JSON_CHARS >> 20} MiB for JSON")
    try:
        for run in _documents("".join(parts)):
            if event := run.get("event"):  # --json-stream
                data = run.get("data")
                run = {"intervals": [data]} if event == "interval" else {event: data}
            test = run.get("start", {}).get("test_start", {})
            if test.get("reverse"):
                found.warnings[_REVERSED] = None
            if "error" in run:
                found.warnings[f"iperf3 said {str(run['error'])[:200]!r}"] = None
            for total in (interval["sum"] for interval in run.get("intervals", ())):
                if "packets" in total and "jitter_ms" not in total:
                    found.warnings[_OFFERED] = None
                if not total.get("omitted"):
                    length_s = float(total["end"]) - float(total["start"])
                    found.add(length_s, float(total["bits_per_second"]))
    except json.JSONDecodeError as error:
        raise LogError(f"iperf3's JSON is damaged or cut short at line {error.lineno}") from None
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise LogError("this JSON is not laid out as iperf3 writes it") from None


def _documents(text: str) -> Iterator[dict[str, Any]]:
    """A log that several runs appended to holds several, perhaps with warnings between."""
    at, decoder = 0, json.JSONDecoder()
    while (at := text.find("{", at)) >= 0:
        document, at = decoder.raw_decode(text, at)
        yield document
