"""Runs benchmarks by name and prints each measure beside its target."""

import argparse
import importlib
import os
import sys
import time

from rigtool.live.children import ONE_THREAD

NAMES = (
    "time_to_map",
    "real_cells",
    "verdicts",
    "unresponsive",
    "weak_cells",
    "probe",
    "whole_retina",
    "plot_latency",
    "ringach_simulation",
    "rls_speed",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    os.environ.update(ONE_THREAD)
    print("| measure | target | measured | met |\n|---|---|---|---|")
    for name in names:
        began_s = time.monotonic()
        try:
            for row in importlib.import_module(f"benchmarks.{name}").measure():
                print(row, flush=True)
        except FileNotFoundError as error:
            print(f"{name} skipped: {error}", file=sys.stderr)
        print(f"({name}: {time.monotonic() - began_s:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
