"""Where pieces of work run: on threads spread over this process's devices, or on a Dask cluster."""

import contextlib
import hashlib
import threading
import warnings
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
from ..errors import ComputationError, InputError, brief, needs_extra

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
    client: Any

    @classmethod
    def local(cls, threads: int | None = None) -> "Workers":
        devices = jax.local_devices()
        # A second thread keeps an accelerator busy while the first checks its results.
        suited = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        return cls(suited if threads is None else whole("workers", threads, 1, 4096), None)

    def map(self, job: Job, pieces: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """For each `(label, piece)`, `(label, result)` as it finishes. Only a few pieces are held at a time."""
        if self.client is None:
            with futures.ThreadPoolExecutor(self.count) as pool:
                submit = partial(pool.submit, partial(_on_a_device, job, uses_float64()))
                yield from _finished(submit, futures.wait, pieces, lambda: 2 * self.count)
            return
        import cloudpickle
        import distributed

        # A task, unlike scattered data, is made again if the worker that holds it dies.
        shipped = self.client.submit(bytes, cloudpickle.dumps(job), pure=False)
        submit = partial(self.client.submit, _on_a_worker, shipped, uses_float64(), pure=False)
        try:
            yield from _finished(submit, distributed.wait, pieces, lambda: 2 * _threads(self.client) + 2)
        except (distributed.KilledWorker, futures.CancelledError, OSError) as error:
            raise ComputationError(f"The Dask cluster could not finish the work: {brief(error, 300)}") from None


@contextlib.contextmanager
def working(workers: int | None = None, client: Any = None) -> Iterator[Workers]:
    """`client` is a Dask client, or the address of a scheduler."""
    if client is None:
        yield Workers.local(workers)
        return
    if workers is not None:
        raise InputError("Give a number of local workers or a Dask scheduler, but not both.")
    with _connected(client) as connected:
        if not (threads := _threads(connected)):
            warnings.warn("The Dask cluster has no workers yet. Waiting for them.", RuntimeWarning, stacklevel=4)
        yield Workers(max(threads, 1), connected)


def _connected(client: Any) -> Any:
    needs_extra("distributed", "dask", "A cluster")
    import distributed

    if isinstance(client, distributed.Client):
        return contextlib.nullcontext(client)
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a dask.distributed.Client, or a scheduler's address; got {brief(client)}.")
    try:
        return distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)  # pyright: ignore[reportArgumentType]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {brief(client)}: {str(error)[:200]}.") from None


def _threads(client: Any) -> int:
    return sum(client.nthreads().values())


def _finished(submit: Any, wait: Any, pieces: Iterable[Any], room: Callable[[], int]) -> Iterator[tuple[Any, Any]]:
    pieces, labels = iter(pieces), {}
    try:
        while True:
            labels |= {submit(piece): label for label, piece in islice(pieces, max(room() - len(labels), 0))}
            if not labels:
                return
            for future in wait(list(labels), return_when=futures.FIRST_COMPLETED).done:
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
