"""Bytes to text, in whichever encoding an editor, a shell or a spreadsheet chose."""

import codecs
import io
import re
from collections.abc import Callable, Iterator

from firmware_bridge.logs import LogError
from firmware_bridge.logs.formats import binary_format, text_format

MAX_LINE_CHARS = 1 << 17

_SNIFFED_BYTES = 4096
_PIECE_BYTES = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (
    (b"PK\x03\x04", "a spreadsheet (.xlsx, .ods) or a zip archive; export or unpack it as text"),
    (b"\xd0\xcf\x11\xe0", "an Office file (.xls, .doc); export it as text"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    ((b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"), "compressed; unpack it first"),
    (b"PAR1\x15", "a Parquet file; export it as text"),
    (b"SQLite format 3", "an SQLite database; export it as text"),
    ((b"%PDF-", b"{\\rtf"), "a formatted document; save it as plain text"),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1e]")
# Colour codes, the padding that a power cut leaves, and the marks inside joined files.
_DEBRIS = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b]+")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def decode(raw: bytes) -> str:
    """A whole file's text. Bytes that are not UTF-8 are taken as Windows-1252."""
    return raw.decode(*_encoding(raw[:_SNIFFED_BYTES])).translate(_WINDOWS_1252)


def known_format(start: bytes) -> str | None:
    """The name of the well-known format, text or not, of a file that starts with these bytes."""
    try:
        return text_format(start.decode(_encoding(start)[0], "replace"))
    except LogError:
        return binary_format(start)


def pieces(file: io.BufferedReader) -> Iterator[str]:
    """The text of `Lines`, in pieces of bounded size as they arrive, ended or not."""
    codec, errors = _encoding(file.peek()[:_SNIFFED_BYTES])
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(codec)(errors), True)
    while raw := file.read1(_PIECE_BYTES):
        yield _DEBRIS.sub("", decoder.decode(raw)).translate(_WINDOWS_1252)


class Lines:
    """The lines of a file or pipe, decoded as by `decode`, with every kind of line end as \\n.

    An overlong line is an error. Given `overlong`, it is a call to that and an empty line.
    """

    def __init__(
        self, file: io.BufferedReader, overlong: Callable[[], object] | None = None
    ) -> None:
        codec, errors = _encoding(file.peek()[:_SNIFFED_BYTES])
        self.start = file.peek().decode(codec, "replace")  # enough to tell a format by
        self._text = io.TextIOWrapper(file, codec, errors)
        self._overlong = overlong
        self.guessed = False  # whether some byte was taken as Windows-1252

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(MAX_LINE_CHARS):
            if not line.isascii() or "\0" in line or "\x1b" in line or "\x1a" in line:
                line = _DEBRIS.sub("", line)
                if _STRAY_BYTE.search(line):
                    line, self.guessed = line.translate(_WINDOWS_1252), True
            yield line if len(line) < MAX_LINE_CHARS else self._pass_over(line)

    def _pass_over(self, part: str) -> str:
        if self._overlong is None:
            raise LogError(f"a line is longer than the limit of {MAX_LINE_CHARS:,} characters")
        self._overlong()
        while part and not part.endswith("\n"):
            part = self._text.readline(MAX_LINE_CHARS)
        return "\n"


def _encoding(start: bytes) -> tuple[str, str]:
    """The codec and its error handler for a file that starts with these bytes."""
    for magic, what in _NOT_TEXT:
        if start.startswith(magic):
            raise LogError(f"this is not text: it is {what}")
    if known := binary_format(start):
        raise LogError(f"this is not text: it is {known}")
    codec = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if codec == "utf-8-sig":
        # Without a mark, UTF-16 shows as a zero in every other byte.
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            codec = "utf-16-be" if even > odd else "utf-16-le"
    if len(_CONTROL.findall(start.decode(codec, "replace"))) > 1 + len(start) / 50:
        raise LogError("this is not text: it holds binary data; export it as text")
    return codec, "surrogateescape" if codec == "utf-8-sig" else "replace"
