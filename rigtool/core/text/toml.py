"""TOML as people type it, on Windows too."""

import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.text.decoding import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_PATH = re.compile(r'\b(?:path|keys|readings_file|monitor)\s*=\s*"[^"\n]*"', re.IGNORECASE)
_LOOK_ALIKES = str.maketrans("“”„‘’\xa0−", '"""\'\' -')
# Three digits after a comma could be thousands, so those are left to be refused.
_DECIMAL_COMMA = re.compile(r"(?m)^(\s*[\w.]+\s*=\s*-?(?:0|\d+(?!,\d{3}\b))),(\d+\s*(?:#.*)?)$")
_TRUTH = re.compile(r"(?i)(?<==)\s*(true|false)(?=\s*(?:[,}#]|$))", re.MULTILINE)
_USERS_OWN = "options"


def read_toml_table(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """With its keys in lower case. `keys` are the top ones, which no title starts with."""
    text = _PATH.sub(_literal_backslashes, read_text(path))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        try:
            table = tomllib.loads(_mended(text, keys))
        except tomllib.TOMLDecodeError as error:
            raise RigtoolError(
                f"{path} is not valid TOML: {error}. Text needs quotes, and decimals a point."
            ) from None
    return _lowered(table, path)


def toml_value(text: str) -> Any:
    """What a value on the command line means in TOML; failing that, it is bare text."""
    try:
        return tomllib.loads(_mended(f"value = {text}", ()))["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _literal_backslashes(match: re.Match[str]) -> str:
    """In "movies\\new.mp4" no line break is meant."""
    escaped = "\\" not in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", match[0])
    return match[0] if escaped else match[0].replace("\\", "\\\\")


def _mended(text: str, keys: Collection[str]) -> str:
    lines = _PATH.sub(_literal_backslashes, text.translate(_LOOK_ALIKES)).split("\n")
    for index, line in enumerate(lines):
        words = re.findall(r"\w+", line.lower())
        if line.lstrip().startswith("#") or not words:
            lines[index] = ""
        elif "=" in line or "[" in line or words[0] in keys or "_" in words[0]:
            break
        else:
            lines[index] = ""
    text = _DECIMAL_COMMA.sub(r"\1.\2", "\n".join(lines))
    return _TRUTH.sub(lambda match: match[0].lower(), text)


def _lowered(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_lowered(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for key, item in value.items():
        if (name := key.lower()) in table:
            raise RigtoolError(f"{path} has the key {name!r} twice, in different case. Keep one.")
        table[name] = item if name == _USERS_OWN else _lowered(item, path)
    return table
