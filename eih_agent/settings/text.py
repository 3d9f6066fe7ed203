"""Bytes to text."""


def decode(raw: bytes) -> str:
    return raw.decode("utf-8-sig")
