"""The offline models against the results of the papers that they come from."""

from collections.abc import Iterator

from benchmarks import paper_simulations, real_v1
from benchmarks.row import Row


def measure() -> Iterator[Row]:
    yield from paper_simulations.measure()
    yield from real_v1.measure()
