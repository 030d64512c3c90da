"""Working tasks on a Dask cluster. Workers get the job and send back their values, so they need no shared disk."""

import logging
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from threadpoolctl import threadpool_limits

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.runner.monte_carlo.fingerprint import ENGINE
from dpblocks.runner.monte_carlo.job import Carried, Job, Task
from dpblocks.runner.monte_carlo.recorder import Outcome, work

CONNECT_SECONDS = 10
WORKER_SECONDS = 60  # for which a cluster may be without workers
POLL_SECONDS = 1


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask", cure="Install it: pip install 'dpblocks[dask]'.") from None
    if not address.strip():
        raise InputError("the scheduler's address is empty", cure="Give one such as tcp://HOST:8786.")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        cure = "Check the address, and that 'dask scheduler' runs there."
        raise InputError(
            f"cannot reach a Dask scheduler at {address}", detail=str(error), cure=cure
        ) from None
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # what matters comes back as an error
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)
        logger.setLevel(level)


class ClusterPool:
    """Dask itself does again what a lost worker held."""

    def __init__(self, client: Any, job: Job) -> None:
        from dask import delayed

        self._client, self._pending = client, set[Any]()
        # As the result of a task, rather than scattered, the job outlives the worker that holds it.
        with _quietly():
            self._job = client.compute(
                delayed(bytes)(_by_value(job), dask_key_name=f"job-{uuid.uuid4().hex}")
            )
        self.capacity = 2 * max(self._threads(), 1)

    def submit(self, task: Task, carried: Carried) -> None:
        with _quietly():
            self._pending.add(
                self._client.submit(_work, ENGINE, self._job, pickle.dumps((task, carried)), pure=False)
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
    import warnings
    from concurrent.futures import CancelledError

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


def _by_value(job: Job) -> bytes:
    """The job, with the code of any block that workers may be unable to import."""
    import cloudpickle

    kinds = {kind for part in job.program.parts.values() for kind in type(part.block).__mro__[:-1]}
    names = {kind.__module__ for kind in kinds} - cloudpickle.list_registry_pickle_by_value()
    modules = [
        sys.modules[name] for name in names if name in sys.modules and not name.startswith("dpblocks.")
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(job))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"a block cannot be sent to the workers: {error}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=1)
def _received(packed: bytes) -> Job:
    # Never restored, since the worker's other threads may be in the middle of a task.
    threadpool_limits(1, "blas")
    job: Job = pickle.loads(packed)
    return job


def _work(engine: int, packed: bytes, task: bytes) -> Outcome:
    if engine != ENGINE:
        raise DpblocksError(
            "a Dask worker has another release of dpblocks", cure="Install the same one everywhere."
        )
    return work(_received(packed), *pickle.loads(task))
