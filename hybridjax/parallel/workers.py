"""Where pieces of work run: on threads spread over this process's devices, or on a Dask cluster."""

import contextlib
import hashlib
import queue
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import jax

from ..arrays import whole
from ..config import configure, cores, uses_float64
from ..errors import ComputationError, InputError, brief, needs_extra, reporting_memory
from ..notes import warn
from .cluster import Cluster

Job = Callable[[Any, str], Any]
"""`job(piece, platform)`. Its result must depend on the piece alone, since a piece may run anywhere, or twice."""

_CONNECT_SECONDS = 10
_lock = threading.Lock()
_running: Counter[Any] = Counter()
_started: Counter[Any] = Counter()
_received: dict[bytes, Job] = {}


@dataclass(frozen=True)
class Workers:
    count: int
    """How many pieces can run at once."""
    cluster: Cluster | None

    @classmethod
    def local(cls, threads: int | None = None) -> "Workers":
        devices = jax.local_devices()
        # A second thread keeps an accelerator busy while the first checks its results.
        suited = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        return cls(suited if threads is None else whole("workers", threads, 1, 4096), None)

    def map(self, job: Job, pieces: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """For each `(label, piece)`, `(label, result)` as it finishes. Only a few pieces are held at a time."""
        with reporting_memory():
            if self.cluster is None:
                yield from _on_threads(self.count, job, pieces)
            else:
                yield from _on_a_cluster(self.cluster, job, pieces)


def _on_threads(
    count: int, job: Job, pieces: Iterable[tuple[Any, Any]]
) -> Iterator[tuple[Any, Any]]:
    with futures.ThreadPoolExecutor(count) as pool:
        submit = partial(pool.submit, partial(_on_a_device, job, uses_float64()))
        yield from _finished(submit, pieces, lambda: 2 * count)


def _on_a_cluster(
    cluster: Cluster, job: Job, pieces: Iterable[tuple[Any, Any]]
) -> Iterator[tuple[Any, Any]]:
    import cloudpickle
    import distributed

    # A task, unlike scattered data, is made again if the worker that holds it dies.
    shipped = cluster.client.submit(bytes, cloudpickle.dumps(job), pure=False)
    submit = partial(cluster.client.submit, _on_a_worker, shipped, uses_float64(), pure=False)
    try:
        yield from _finished(submit, pieces, lambda: 2 * cluster.threads() + 2)
    except (distributed.KilledWorker, futures.CancelledError, OSError) as error:
        raise ComputationError(
            f"The Dask cluster could not finish the work: {brief(error, 300)}"
        ) from None


@contextlib.contextmanager
def working(workers: int | None = None, client: Any = None) -> Iterator[Workers]:
    """`client` is a Dask client, or the address of a scheduler."""
    if client is None:
        yield Workers.local(workers)
        return
    if workers is not None:
        raise InputError("Give a number of local workers or a Dask scheduler, but not both.")
    with _connected(client) as connected:
        cluster = Cluster(connected)
        if not (threads := cluster.threads()):
            warn("The Dask cluster has no workers yet. Waiting for them.")
        yield Workers(max(threads, 1), cluster)


def _connected(client: Any) -> Any:
    needs_extra("distributed", "dask", "A cluster")
    import distributed

    if isinstance(client, distributed.Client):
        return contextlib.nullcontext(client)
    if not isinstance(client, str) or not client.strip():
        raise InputError(
            f"client must be a dask.distributed.Client, or a scheduler's address; got {brief(client)}."
        )
    try:
        return distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)  # pyright: ignore[reportArgumentType]
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {brief(client)}: {str(error)[:200]}."
        ) from None


def _finished(
    submit: Any, pieces: Iterable[Any], room: Callable[[], int]
) -> Iterator[tuple[Any, Any]]:
    pieces, labels = iter(pieces), {}
    # Both kinds of future can report to a queue. `distributed.wait` would need a default client.
    done = queue.SimpleQueue()
    try:
        while True:
            for label, piece in islice(pieces, max(room() - len(labels), 0)):
                future = submit(piece)
                labels[future] = label
                future.add_done_callback(done.put)
            if not labels:
                return
            future = done.get()
            yield labels.pop(future), future.result()
    finally:
        for future in labels:
            future.cancel()


def _on_a_device(job: Job, float64: bool, piece: Any) -> Any:
    with _lock:
        device = min(jax.local_devices(), key=lambda device: (_running[device], _started[device]))
        _running[device] += 1
        _started[device] += 1
    try:
        with jax.default_device(device), jax.enable_x64(float64):
            return job(piece, device.platform)
    finally:
        with _lock:
            _running[device] -= 1


def _on_a_worker(shipped: bytes, float64: bool, piece: Any) -> Any:
    """Unpickled again, a model's rates would be new functions and would compile again. So the job is kept."""
    import cloudpickle

    with _lock:
        if (name := hashlib.sha256(shipped).digest()) not in _received:
            configure(float64=float64 or uses_float64())
            if len(_received) >= 4:
                del _received[next(iter(_received))]
            _received[name] = cloudpickle.loads(shipped)
        job = _received[name]
    return _on_a_device(job, float64, piece)
