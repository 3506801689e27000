"""Running chunks on the workers of a Dask cluster."""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from jaxmag.compile import cache
from jaxmag.core import context, runtime
from jaxmag.core.messages import warn
from jaxmag.core.version import __version__
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.statistics import BatchStats

from . import chunks

if TYPE_CHECKING:
    from distributed import Client, Future

IDENTITY = f"jaxmag {__version__} (code {cache.SOURCE_DIGEST.hex()[:12]})"
_PATIENCE = 3.0  # seconds without a worker before the user is told


def serve(payload: bytes, options: dict[str, object], *args: int) -> tuple[Any, bool]:
    """On a worker: a call's result, and whether XLA compiles loops whole there."""
    with context.apply_options(options):
        # Unpickled only now, since a worker without 64-bit floats would round the job's arrays.
        try:
            function = pickle.loads(payload)
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"A Dask worker cannot load the experiment: {error}. Install the module that "
                "defines your model on the workers, or define the model in the main script."
            ) from None
        return function(*args), not runtime.flag_came_late


def _platform() -> str:
    return context.local_devices()[0].platform


def _package_task(function: Callable[..., object]) -> Callable[..., tuple[str, Any]]:
    """A task that gives the worker's jaxmag, and the result if that is the same as this one.

    It travels by value and refers to nothing in jaxmag, so that any worker can load it. Each task
    checks for itself, since workers may join at any time.
    """
    import cloudpickle

    payload = cloudpickle.dumps(function)
    options = context.capture_options()
    expected = IDENTITY
    del options["jax_default_device"]  # a device of this process means nothing there

    def run(*args: int) -> tuple[str, Any]:
        import importlib

        found = "no jaxmag"
        try:
            found = f"another jaxmag {importlib.import_module('jaxmag').__version__}"
            remote = importlib.import_module("jaxmag.jobs.simulate.execution.cluster")
            found = remote.IDENTITY
        except (ImportError, AttributeError):
            return found, None
        if found != expected:
            return found, None
        return found, remote.serve(payload, options, *args)

    return run


class DaskExecutor:
    """Dask itself reruns the chunks of a worker that dies."""

    def __init__(self, client: "Client", report: Callable[[float], None]) -> None:
        if not hasattr(client, "nthreads"):
            raise ValueError(f"client must be a distributed.Client, not a {type(client).__name__}.")
        if client.status != "running" or client.asynchronous:
            state = "asynchronous" if client.status == "running" else client.status
            raise ValueError(f"client must be connected and synchronous, but it is {state}.")
        self.client = client
        self.report = report
        self.said: set[str] = set()
        self.address = getattr(client.scheduler, "address", "")
        self.platform: str = self._wait(self._submit(_package_task(_platform)))

    @property
    def workers(self) -> int:
        return max(self._count_threads(), 1)

    def open(self, job: Job, size: int) -> Callable[[int], "Future"]:
        task = _package_task(lambda first: chunks.run_chunk(job, first, size))
        return lambda first: self._submit(task, first)

    def collect(self, future: "Future") -> BatchStats:
        result = self._wait(future)
        self.report(result.size)
        return result

    def close(self) -> None:
        """Dask cancels a future once nothing refers to it."""

    def _submit(self, task: Callable[..., object], *args: int) -> "Future":
        with self._explain_faults():
            return self.client.submit(task, *args, pure=False)

    def _count_threads(self) -> int:
        with self._explain_faults():
            threads: Any = self.client.nthreads()
            return sum(threads.values())

    def _wait(self, future: "Future") -> Any:
        while not future.done():
            with self._explain_faults(), contextlib.suppress(TimeoutError):
                future.exception(timeout=_PATIENCE)
            if not (future.done() or self._count_threads()):
                self._warn_once(
                    f"The Dask scheduler at {self.address} has no workers. The job waits for "
                    f"one: start it with `dask worker {self.address}`."
                )
        with self._explain_faults():
            found, answer = future.result()
        if answer is None:
            raise ValueError(
                f"A Dask worker has {found}, but this is {IDENTITY}. Install the same jaxmag on "
                "every worker, and restart them."
            )
        result, whole_loops = answer
        if not whole_loops:
            self._warn_once(
                "A Dask worker started JAX before it imported jaxmag, so it lacks the XLA flag "
                "that compiles loops whole, and may be slower. Start it with `--preload jaxmag`."
            )
        return result

    def _warn_once(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            warn(message)

    @contextlib.contextmanager
    def _explain_faults(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker:
            raise OSError(
                "Every Dask worker that took one of the chunks died, as when memory runs out. "
                "Give the workers more, or lower run.points or chunk_size"
            ) from None
        except Exception as error:  # a closing client fails in many ways
            cut_off = isinstance(error, CancelledError | CommClosedError)
            if self.client.status == "running" and not cut_off:
                raise
            raise ConnectionError(
                f"The Dask scheduler at {self.address} was lost, or cancelled the job. "
                "A job with a checkpoint resumes when it is run again"
            ) from None
