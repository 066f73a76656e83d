"""`rigtool protocols`: list the protocols that come with rigtool."""

import json
from argparse import Namespace

from rigtool.settings.base import read_toml
from rigtool.settings.protocol import Protocol, shipped_protocols


def list_protocols(options: Namespace) -> None:
    """Print each shipped protocol's name, longest duration and description."""
    rows: list[dict] = []
    for name, path in shipped_protocols().items():
        protocol = read_toml(Protocol, path)
        rows.append(
            {
                "name": name,
                "description": protocol.description,
                "duration_s": protocol.longest_s,
                "path": str(path),
            }
        )
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for row in rows:
        print(f"{row['name']:20}{row['duration_s']:6.0f} s  {row['description']}")
