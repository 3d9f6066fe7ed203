"""Bytes to text, for settings files."""

from eih_agent.errors import InputError
from firmware_bridge.logs import LogError, text


def decode(raw: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252. Raises InputError if binary."""
    try:
        return text.decode(raw)
    except LogError as error:
        raise InputError(str(error)) from None
