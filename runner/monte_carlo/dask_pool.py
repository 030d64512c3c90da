"""Carries out tasks on a Dask cluster. Workers get the job and send back their values, so they need no shared disk."""

import json
import logging
import pickle
import sys
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dpblocks.base.errors import DpblocksError, InputError, quote
from dpblocks.runner.monte_carlo.fingerprint import ENGINE
from dpblocks.runner.monte_carlo.job import Carried, Job, Outcome, Task, work
from dpblocks.runner.monte_carlo.process_pool import CannotSend, by_value

CONNECT_SECONDS = 10
WORKER_SECONDS = 60  # for which a cluster may be without workers
POLL_SECONDS = 1


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address, or of the one that a scheduler file (FILE.json) names."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask", cure="Install it: pip install 'dpblocks[dask]'.") from None
    if not address.strip():
        raise InputError("the scheduler's address is empty", cure="Give one such as tcp://HOST:8786.")
    if address.endswith(".json"):
        address = _address_in(Path(address))
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cure = "Check the address, and that 'dask scheduler' runs there."
        cure += " For TLS, name your certificates in Dask's configuration." * address.startswith("tls:")
        raise InputError(
            f"cannot reach a Dask scheduler at {address}", detail=str(error), cure=cure
        ) from None
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # what matters comes back as an error
    try:
        with _quietly():
            client.run(_require_same_releases, _releases())
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)
        logger.setLevel(level)


def _address_in(path: Path) -> str:
    cure = "Give the file that 'dask scheduler --scheduler-file' wrote, once it has started."
    try:
        return str(json.loads(path.read_bytes())["address"])
    except OSError as error:
        raise InputError(f"cannot read the scheduler file {path}: {error.strerror}", cure=cure) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} names no scheduler's address", cure=cure) from None


class ClusterPool:
    """Dask itself does again what a lost worker held."""

    def __init__(self, client: Any, job: Job) -> None:
        from dask import delayed

        self._client, self._pending = client, set[Any]()
        try:
            packed = by_value(job)
        except CannotSend as error:
            raise InputError(f"a block cannot be sent to the workers: {error}") from error
        # As the result of a task, rather than scattered, the job outlives the worker that holds it.
        with _quietly():
            self._job = client.compute(delayed(bytes)(packed, dask_key_name=f"job-{uuid.uuid4().hex}"))
        self.capacity = 2 * max(self._threads(), 1)

    def submit(self, task: Task, carried: Carried) -> None:
        with _quietly():
            self._pending.add(
                self._client.submit(_work, _releases(), self._job, pickle.dumps((task, carried)), pure=False)
            )

    def next_outcome(self) -> Outcome:
        from distributed import wait

        idle = 0
        with _quietly(), self._client.as_current():
            while not (done := next((future for future in self._pending if future.done()), None)):
                try:
                    wait(self._pending, POLL_SECONDS, return_when="FIRST_COMPLETED")
                except TimeoutError:
                    threads = self._threads()
                    self.capacity, idle = 2 * max(threads, 1), 0 if threads else idle + POLL_SECONDS
                    if idle >= WORKER_SECONDS:
                        raise DpblocksError(
                            f"the Dask cluster has had no workers for {idle} seconds"
                        ) from None
            self._pending.remove(done)
            outcome: Outcome = done.result()
        return outcome

    def close(self) -> None:
        self._pending.clear()

    def _threads(self) -> int:
        with _quietly():
            return int(sum(self._client.nthreads().values()))


@contextmanager
def _quietly() -> Iterator[None]:
    """Turn Dask's failures into ours, and drop its advice on large tasks."""

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    except DpblocksError:
        raise
    except (Exception, CancelledError) as error:
        cure = "Every worker needs the same releases of Python, dpblocks and NumPy as this machine."
        detail = f"{type(error).__name__}: {error}"
        is_mismatch = isinstance(error, ImportError | AttributeError | pickle.UnpicklingError)
        raise DpblocksError("the Dask cluster failed", detail=detail, cure=cure * is_mismatch) from error


@lru_cache(maxsize=1)
def _received(packed: bytes) -> Job:
    # Never restored, since the worker's other threads may be in the middle of a task.
    threadpool_limits(1, "blas")
    job: Job = pickle.loads(packed)
    return job


def _work(releases: dict[str, str], packed: bytes, task: bytes) -> Outcome:
    _require_same_releases(releases)  # a worker may have joined since the study began
    return work(_received(packed), *pickle.loads(task))


def _releases() -> dict[str, str]:
    """What a worker must share with this machine. Pickled code is tied to Python's minor release."""
    python = ".".join(map(str, sys.version_info[:2]))
    return {"Python": python, "NumPy": np.__version__, "the dpblocks engine": str(ENGINE)}


def _require_same_releases(wanted: dict[str, str], dask_worker: Any = None) -> None:
    """Runs on a worker."""
    from distributed import get_worker

    own = _releases()
    if differing := [name for name in wanted if own.get(name) != wanted[name]]:
        worker = dask_worker or get_worker()
        known_as = f" ({quote(worker.name)})" * (worker.name != worker.address)
        theirs, ours = (
            " and ".join(f"{name} {one.get(name)}" for name in differing) for one in (own, wanted)
        )
        raise InputError(
            f"the Dask worker {worker.address}{known_as} has {theirs}, but this machine has {ours}",
            cure="Install the same releases everywhere, or take that worker out of the cluster.",
        )
