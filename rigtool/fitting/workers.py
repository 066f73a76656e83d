"""Fitting many units at once: in this process, in several, or on a Dask cluster."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass

import joblib
import psutil
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.parent import end_with_parent
from rigtool.fitting.dataset import Dataset, release_memory
from rigtool.fitting.late_units import Mask
from rigtool.fitting.models.registry import MODELS
from rigtool.fitting.unit import UnitFit, fit_unit
from rigtool.mapping.estimation.adaptive.window import Box

logger = logging.getLogger(__name__)

_CONNECT_S = 10
_WORKER_BYTES = 1.2e9  # The memory that a worker needs, besides two copies of the stimulus.
_KEPT = "The units that were finished are kept."


@dataclass(frozen=True)
class FitTask:
    """One unit's arguments for `fit_unit`.

    Attributes:
        unit: its column in the recording, which comes back with the result.
    """

    unit: int
    counts: NDArray
    mask: Mask
    box: Box | None
    models: list[str]
    resamplings: int


def run_task(data: Dataset, task: FitTask) -> tuple[int, UnitFit]:
    """Fit one unit on one BLAS thread, so that the result does not depend on where it ran."""
    with threadpool_limits(1):
        fit = fit_unit(data, task.counts, task.mask, task.box, task.models, task.resamplings)
    return task.unit, fit


def fit_locally(
    data: Dataset, tasks: list[FitTask], jobs: int | None
) -> Iterator[tuple[int, UnitFit]]:
    """Yield each task's unit and fit as it finishes, from `jobs` processes on this computer.

    By default there is one process for each core, as far as the memory goes.
    """
    if not jobs:
        bytes_per_job = _WORKER_BYTES + 2 * data.frames.nbytes
        if any(MODELS[name].pyramid for task in tasks for name in task.models):
            bytes_per_job += max(data.pyramid_bytes(task.box) for task in tasks)
        jobs = min(joblib.cpu_count(), int(psutil.virtual_memory().available / bytes_per_job))
    jobs = max(1, min(jobs, len(tasks)))
    logger.debug("Fitting %d unit(s) in %d process(es)", len(tasks), jobs)
    parallel = joblib.Parallel(
        jobs,
        return_as="generator_unordered",
        batch_size=1,
        initializer=end_with_parent,
        initargs=(os.getpid(),),
    )
    try:
        yield from parallel(joblib.delayed(run_task)(data, task) for task in tasks)
    except (BrokenProcessPool, MemoryError) as error:
        logger.debug("A worker failed: %r", error)
        raise RunError(
            f"A fit ended abruptly, most likely for lack of memory. {_KEPT} "
            "Run it again with fewer --jobs."
        ) from None
    finally:
        release_memory()


def fit_on_cluster(
    data: Dataset, tasks: list[FitTask], address: str
) -> Iterator[tuple[int, UnitFit]]:
    """Yield each task's unit and fit as it finishes, from the Dask scheduler at `address`.

    The cluster needs this version of rigtool, but not the session's files.
    """
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise RigtoolError("--dask needs Dask. Install it: pip install distributed") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RigtoolError(
            f"No Dask scheduler answers at {address}: {str(error).splitlines()[0]}. "
            "Give the address that `dask scheduler` prints."
        ) from None
    logger.debug("Connected to the Dask scheduler at %s", address)
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_S)
            [shared_data] = client.scatter([data], hash=False)
            futures = [client.submit(run_task, shared_data, task, pure=False) for task in tasks]
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
        except (OSError, ImportError, KilledWorker, CancelledError, TimeoutError) as error:
            raise RunError(
                f"The cluster at {address} failed: {error!r}. {_KEPT} Check that it has workers, "
                "each with this version of rigtool and enough memory, and run the fit again."
            ) from None
