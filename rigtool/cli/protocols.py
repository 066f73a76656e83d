"""`rigtool protocols`: those that come with the package."""

import json
from argparse import Namespace

from rigtool.settings.base import read_toml
from rigtool.settings.protocol import Protocol, shipped_protocols


def list_protocols(options: Namespace) -> None:
    rows: list[dict] = []
    for name, path in shipped_protocols().items():
        protocol = read_toml(Protocol, path)
        facts = {"description": protocol.description, "duration_s": protocol.longest_s}
        rows.append({"name": name, **facts, "path": str(path)})
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for row in rows:
        print("{name:20}{duration_s:6.0f} s  {description}".format(**row))
