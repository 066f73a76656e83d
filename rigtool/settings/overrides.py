"""`--set KEY=VALUE`: changing one value of a protocol from the command line."""

import os
from collections.abc import Sequence
from typing import Any

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.toml import toml_value
from rigtool.settings.base import OVERRIDDEN_BY

SHARED_TABLES = ("analysis", "stop", "neuron")
"""The tables that apply to every block. No block may take one of their names."""


def apply_overrides(table: dict[str, Any], assignments: Sequence[str]) -> None:
    """Apply assignments in order, but `lags` and `hold_refreshes` last, so that they override."""

    def overrides_another(assignment: str) -> bool:
        return assignment.partition("=")[0].strip().split(".")[-1] in OVERRIDDEN_BY.values()

    for assignment in sorted(assignments, key=overrides_another):
        apply_override(table, assignment)


def apply_override(table: dict[str, Any], assignment: str) -> None:
    """Apply one KEY=VALUE assignment, in place, to a protocol's table before it is validated.

    KEY is a dotted path, which may start with a block's name. VALUE is TOML, or bare text.
    """
    path, equals, text = assignment.partition("=")
    if not equals or not path.strip():
        raise RigtoolError(f"--set {assignment} should be KEY=VALUE, as in stimulus.contrast=0.5.")
    value = toml_value(text)
    blocks = _blocks_by_name(table)
    *parent_keys, last_key = path.strip().removeprefix("block.").split(".")
    if parent_keys and parent_keys[0] in blocks:
        table = blocks[parent_keys.pop(0)]
    elif blocks and parent_keys and parent_keys[0] not in SHARED_TABLES:
        hint = suggest_name(parent_keys[0], map(str, blocks))
        raise RigtoolError(f"--set {assignment}: there is no block {parent_keys[0]!r}. {hint}")
    for key in parent_keys:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise RigtoolError(f"--set {assignment}: {key} is not a table. Set it as a whole.")
    if last_key == "path" and isinstance(value, str):
        # A path on the command line starts from the working folder, not from the protocol's.
        value = os.path.realpath(os.path.expanduser(value))  # noqa: PTH111 (Path's may raise)
    if last_key in OVERRIDDEN_BY:
        table.pop(OVERRIDDEN_BY[last_key], None)
    table[last_key] = value


def _blocks_by_name(table: dict[str, Any]) -> dict[Any, dict[str, Any]]:
    """Return the [[block]] tables. Anything malformed is skipped, for validation to report."""
    blocks = table.get("block")
    if not isinstance(blocks, list):
        return {}
    return {block.get("name"): block for block in blocks if isinstance(block, dict)}
