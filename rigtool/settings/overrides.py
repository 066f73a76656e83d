"""`--set KEY=VALUE`: changing one value of a protocol from the command line."""

from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.toml import toml_value


def override(table: dict[str, Any], assignment: str) -> None:
    """KEY is a dotted path, which may start with a block's name. VALUE is TOML, or bare text."""
    path, equals, text = assignment.partition("=")
    if not equals or not path.strip():
        raise RigtoolError(f"--set {assignment} should be KEY=VALUE, as in stimulus.contrast=0.5.")
    value = toml_value(text)
    listed = table.get("block")
    blocks = (
        {b.get("name"): b for b in listed if isinstance(b, dict)}
        if isinstance(listed, list)
        else {}
    )
    *parents, last = path.strip().removeprefix("block.").split(".")
    if parents and parents[0] in blocks:
        table = blocks[parents.pop(0)]
    elif blocks and parents and parents[0] not in ("analysis", "stop", "neuron"):
        hint = suggest_name(parents[0], map(str, blocks))
        raise RigtoolError(f"--set {assignment}: there is no block {parents[0]!r}. {hint}")
    for key in parents:
        if not isinstance(table := table.setdefault(key, {}), dict):
            raise RigtoolError(f"--set {assignment}: {key} is not a table. Set it as a whole.")
    if last == "path" and isinstance(value, str):  # From here, not from the protocol's folder.
        value = str(Path(value).expanduser().resolve())
    table[last] = value
