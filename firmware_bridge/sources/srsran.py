"""srsRAN's uplink SNR for each UE, from its JSON metrics or its console tables, 4G or 5G."""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from firmware_bridge.protocol import Channel
from firmware_bridge.protocol.limits import MAX_USERS
from firmware_bridge.sources.json_objects import inner, number, objects, records
from firmware_bridge.sources.reading import Account, Reading, Times

_KIND = "log_mean_snr_db"  # srsRAN adds up dB values and divides by their number
_SNR_RANGE_DB = (-60.0, 90.0)  # leaves out the clamp at ±99.9
_OLD_FLOOR_DB = 0.1  # which older 4G releases print for anything lower
_NO_UPLINK = "no uplink SNR in the period"
_RNTI = re.compile(r"[0-9a-f]{1,4}")
_ERROR_SHARE = re.compile(r"[0-9.]+%")
_TOUCHING = re.compile(r"(?:(?<=\.\d)|(?<=\.\d\d)|(?<=%))(?=0\.\d+(?:\s|$)|-\d+\.\d+(?:\s|$))")
_DECIMAL = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")


class _Layout(NamedTuple):
    """Places counted from the downlink's (%) column, so that no prefix of a line can shift them."""

    rnti: int
    snr: int
    uplink_shares: tuple[int, ...]  # where the second (%) may be, which proves the row whole
    floor_db: float | None = None


_GNB, _ENB = _Layout(-7, 2, (7, 8, 9)), _Layout(-7, 1, (8,))


def read_srsran(file: io.BufferedReader, account: Account) -> Iterator[Reading]:
    times = Times()
    console = _Console(account)
    for record in records(file, account):
        if isinstance(record, str):
            if sample := console.read(record):
                yield Reading(times.of_line(record), Channel([sample[0]], [sample[1]], _KIND))
        elif samples := [s for ue in _ues(record, account) if (s := _json_sample(ue, account))]:
            devices, values = map(list, zip(*samples[:MAX_USERS], strict=True))
            yield Reading(times.first(record.get("timestamp")), Channel(devices, values, _KIND))


def _ues(record: dict[str, Any], account: Account) -> Iterator[dict[str, Any]]:
    cells = [record, *objects(record.get("cells"))]
    for name in ("cell", "sector"):  # 4G
        cells += [inner(cell, f"{name}_container") for cell in objects(record.get(f"{name}_list"))]
    for cell in cells:
        account.recognised |= "ue_list" in cell or "cell_metrics" in cell
        for ue in objects(cell.get("ue_list")):
            yield inner(ue, "ue_container") or ue


def _json_sample(ue: dict[str, Any], account: Account) -> tuple[str, float] | None:
    rnti = number(ue.get("rnti", ue.get("ue_rnti")))
    snr_db = number(ue.get("pusch_snr_db", ue.get("ul_snr")))
    if not (rnti and rnti.is_integer() and 0 < rnti <= 0xFFFF):
        account.skip("UE without an RNTI")
    elif not snr_db:  # exactly 0 is a field left unwritten
        account.skip(_NO_UPLINK)
    else:
        return _sample(int(rnti), snr_db, _OLD_FLOOR_DB if "ul_snr" in ue else None, account)
    return None


def _sample(
    rnti: int, snr_db: float, floor_db: float | None, account: Account
) -> tuple[str, float] | None:
    if _SNR_RANGE_DB[0] <= snr_db <= _SNR_RANGE_DB[1] and round(snr_db, 6) != floor_db:
        return f"{rnti:#x}", snr_db
    account.skip("clamped or impossible SNR")
    return None


class _Console:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._layout: _Layout | None = None

    def read(self, line: str) -> tuple[str, float] | None:
        # The oldest releases call the error share `bler`, and let a full cell touch its neighbour.
        cells = _TOUCHING.sub(" ", line.lower().replace("|", " ").replace("bler", "(%)")).split()
        if "rnti" in cells and "(%)" in cells:
            self._take_header(cells)
            return None
        shares = [place for place, cell in enumerate(cells) if _ERROR_SHARE.fullmatch(cell)]
        least = min(6, -self._layout.rnti) if self._layout else 6
        if not shares or shares[0] < least:  # one of the many other lines
            return None
        if not (layout := self._layout or _evident_layout(line, cells)):
            self._account.skip("row before the first header")
            return None
        rnti, snr = shares[0] + layout.rnti, shares[0] + layout.snr
        whole = rnti >= 0 and shares[-1] - shares[0] in layout.uplink_shares
        if not (whole and _RNTI.fullmatch(cells[rnti])):
            self._account.skip("damaged row")
            return None
        self._account.recognised = True
        if _DECIMAL.fullmatch(cells[snr]) and not (layout.floor_db and float(cells[snr]) == 0):
            return _sample(int(cells[rnti], 16), float(cells[snr]), layout.floor_db, self._account)
        self._account.skip(_NO_UPLINK)
        return None

    def _take_header(self, names: list[str]) -> None:
        anchor, last = names.index("(%)"), len(names) - 1 - names[::-1].index("(%)")
        for name, floor_db in (("snr", _OLD_FLOOR_DB), ("pusch", None)):
            if name in names[anchor:last] and names.index("rnti") < anchor:
                snr = names.index(name, anchor) - anchor
                self._layout = _Layout(
                    names.index("rnti") - anchor, snr, (last - anchor,), floor_db
                )
                self._account.recognised = True


def _evident_layout(line: str, cells: list[str]) -> _Layout | None:
    """For rows ahead of a header, which comes only every tenth period."""
    if "lte" in cells or "nr" in cells:
        return _ENB
    return _GNB if re.search(r"\|(?: +[^ |]+){8} +\|", line) else None
