"""Where pieces of work run: on threads over this process's devices, or on a Dask cluster."""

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
from typing import TYPE_CHECKING, TypeVar

import jax

from ..arrays import whole
from ..config import cores
from ..errors import ComputationError, InputError, brief, needs_extra, reporting_memory
from ..notes import warn
from .cluster import Cluster
from .settings import Settings, as_caller, usable_devices

if TYPE_CHECKING:
    import distributed

Label = TypeVar("Label")
Piece = TypeVar("Piece")
Output = TypeVar("Output")

Job = Callable[[Piece, str], Output]
"""`job(piece, platform)`. A piece may run anywhere, or twice, so nothing else may matter."""

_CONNECT_SECONDS = 10
_MOST_JOBS_KEPT = 4

_lock = threading.Lock()
_running: Counter[object] = Counter()
"""The pieces on each device now."""
_started: Counter[object] = Counter()
"""The pieces that each device has had so far."""
_received: dict[bytes, Job] = {}
"""On a Dask worker: the latest jobs, by the digest of their pickles and settings."""


@dataclass(frozen=True)
class Workers:
    count: int
    """How many pieces can run at once."""
    cluster: Cluster | None

    @classmethod
    def local(cls, threads: int | None = None) -> "Workers":
        if threads is not None:
            return cls(whole("workers", threads, 1, 4096), None)
        devices = usable_devices()
        if devices[0].platform == "cpu":
            return cls(max(cores(), len(devices)), None)
        # A second thread keeps an accelerator busy while the first checks its results.
        return cls(2 * len(devices), None)

    @property
    def platform(self) -> str:
        """That of this process's devices. A cluster's are not known here, and count as CPUs."""
        return usable_devices()[0].platform if self.cluster is None else "cpu"

    def map(
        self, job: Job[Piece, Output], pieces: Iterable[tuple[Label, Piece]]
    ) -> Iterator[tuple[Label, Output]]:
        """Each piece's label and output as it finishes. Only a few pieces are held at a time."""
        with reporting_memory():
            if self.cluster is None:
                yield from _on_threads(self.count, job, pieces)
            else:
                yield from _on_a_cluster(self.cluster, job, pieces)


@contextlib.contextmanager
def working(
    workers: int | None = None, client: "distributed.Client | str | None" = None
) -> Iterator[Workers]:
    """`client` is a Dask client, or the address of a scheduler."""
    if client is None:
        yield Workers.local(workers)
        return
    if workers is not None:
        raise InputError("Give a number of local workers or a Dask scheduler, but not both.")
    with _connected(client) as connected:
        cluster = Cluster(connected)
        threads = cluster.threads()
        if not threads:
            warn("The Dask cluster has no workers yet. Waiting for them.")
        yield Workers(max(threads, 1), cluster)


def _connected(client: object) -> "contextlib.AbstractContextManager[distributed.Client]":
    """It closes a client that it opened, and leaves the user's own open."""
    needs_extra("distributed", "dask", "A cluster")
    import distributed

    if isinstance(client, distributed.Client):
        return contextlib.nullcontext(client)
    if not isinstance(client, str) or not client.strip():
        raise InputError(
            "client must be a dask.distributed.Client, or a scheduler's address; "
            f"got {brief(client)}."
        )
    try:
        return distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)  # pyright: ignore[reportArgumentType]
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {brief(client)}: {str(error)[:200]}."
        ) from None


def _on_threads(
    count: int, job: Job[Piece, Output], pieces: Iterable[tuple[Label, Piece]]
) -> Iterator[tuple[Label, Output]]:
    with futures.ThreadPoolExecutor(count) as pool:

        def submit(piece: Piece) -> futures.Future[Output]:
            return pool.submit(as_caller(lambda: _on_a_device(job, piece)))

        yield from _as_completed(submit, pieces, most_pending=lambda: 2 * count)


def _on_a_cluster(
    cluster: Cluster, job: Job[Piece, Output], pieces: Iterable[tuple[Label, Piece]]
) -> Iterator[tuple[Label, Output]]:
    import cloudpickle
    import distributed

    # A task, unlike scattered data, is made again if the worker that holds it dies.
    pickled = cluster.client.submit(bytes, cloudpickle.dumps(job), pure=False)
    submit = partial(cluster.client.submit, _on_a_worker, pickled, Settings.current(), pure=False)
    try:
        yield from _as_completed(submit, pieces, most_pending=lambda: 2 * cluster.threads() + 2)
    except (distributed.KilledWorker, futures.CancelledError, OSError) as error:
        raise ComputationError(
            f"The Dask cluster could not finish the work: {brief(error, 300)}"
        ) from None


def _as_completed(
    submit: "Callable[[Piece], futures.Future[Output] | distributed.Future]",
    pieces: Iterable[tuple[Label, Piece]],
    most_pending: Callable[[], int],
) -> Iterator[tuple[Label, Output]]:
    """`most_pending` is asked again after each piece, since a cluster may grow or shrink."""
    waiting = iter(pieces)
    pending = {}
    # Both kinds of future can report to a queue. `distributed.wait` would need a default client.
    done = queue.SimpleQueue()
    try:
        while True:
            room = max(most_pending() - len(pending), 0)
            for label, piece in islice(waiting, room):
                future = submit(piece)
                pending[future] = label
                future.add_done_callback(done.put)
            if not pending:
                return
            future = done.get()
            label = pending.pop(future)
            yield label, future.result()
    finally:
        for future in pending:
            future.cancel()


def _on_a_device(job: Job[Piece, Output], piece: Piece) -> Output:
    """On the least busy one."""
    with _lock:
        device = min(usable_devices(), key=lambda device: (_running[device], _started[device]))
        _running[device] += 1
        _started[device] += 1
    try:
        with jax.default_device(device):
            return job(piece, device.platform)
    finally:
        with _lock:
            _running[device] -= 1


def _on_a_worker(pickled: bytes, settings: Settings, piece: object) -> object:
    """The job is kept: unpickled again, its rates would be new functions and compile again."""
    import cloudpickle

    digest = hashlib.sha256(pickled + repr(settings.values).encode()).digest()
    # The worker may be a thread of the user's program, or serve other programs too.
    with settings.applied():
        with _lock:
            if digest not in _received:
                if len(_received) >= _MOST_JOBS_KEPT:
                    oldest = next(iter(_received))
                    del _received[oldest]
                _received[digest] = cloudpickle.loads(pickled)
            job = _received[digest]
        return _on_a_device(job, piece)
