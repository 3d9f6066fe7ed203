"""A settings document as TOML text. The standard library only reads it."""

import json
from typing import Any


def to_toml(document: dict[str, Any]) -> str:
    """For documents as `to_document` makes them: tables, and arrays of tables, of plain values."""
    blocks = []
    for name, content in document.items():
        header = f"[[{name}]]" if isinstance(content, list) else f"[{name}]"
        for table in content if isinstance(content, list) else [content]:
            lines = [f"{key} = {_value(value)}" for key, value in table.items()]
            blocks.append("\n".join([header, *lines, ""]))
    return "\n".join(blocks)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_value(k)} = {_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value)  # which, unlike JSON, spells inf as TOML does
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
