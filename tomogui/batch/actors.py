"""Objects that live on Dask's workers, for work that all of them share step by step."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self
from uuid import uuid4

from tomogui.batch.cluster import connected
from tomogui.core.errors import TomoguiError
from tomogui.core.jit import limited_threads
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.version import __version__

_POLL_SECONDS = 0.25
_LOST = "a worker was lost, and with it its part of the volume. Run the batch again."


class Actors:
    """A frame solver's `Workers`. Those that are there when a frame begins take part in it."""

    def __init__(self, workers: int, scheduler: str) -> None:
        self._connection, self._stack = connected(workers, scheduler), ExitStack()
        self._client: Any = None
        self._actors: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._actors = {}
        self._stack.close()

    def __len__(self) -> int:
        return max(len(self._client.nthreads()), 1)

    def connecting(self) -> Job[None]:
        """Join the scheduler, or start the workers."""
        yield Step("Starting the workers")
        self._client = self._stack.enter_context(self._connection)
        while not self._client.nthreads():
            yield Step("Waiting for workers")
            time.sleep(_POLL_SECONDS)

    def creating(self, factories: Sequence[Callable[[], Any]]) -> Job[None]:
        """Have as many workers make their objects, in place of any earlier ones."""
        with _reporting_losses():
            self._actors, threads = {}, self._client.nthreads()
            if len(threads) < len(factories):
                raise TomoguiError(_LOST, "scheduler")
            # As bytes, the class reaches a worker through a scheduler that has no tomogui.
            holder = pickle.dumps(_Holder(__version__))
            for address in sorted(threads)[: len(factories)]:
                key, options = f"tomogui-{uuid4().hex}", {"workers": [address], "actor": True}
                self._actors[address] = None
                future = self._client.submit(pickle.loads, holder, key=key, **options)
                self._actors[address] = yield from self._awaiting(future)
            pairs = zip(self._actors.items(), map(pickle.dumps, factories), strict=True)
            with self._client.as_current():  # An actor looks for its client when first used.
                futures = [actor.create(own, threads[name]) for (name, actor), own in pairs]
            for future in futures:
                yield from self._awaiting(future)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of all objects at once, each with its own arguments."""
        with _reporting_losses(), self._client.as_current():
            pairs = zip(self._actors.values(), arguments, strict=True)
            futures = [actor.call(method, pickle.dumps(own)) for actor, own in pairs]
            return [pickle.loads(finish(self._awaiting(future))) for future in futures]

    def _awaiting(self, future: Any) -> Job[Any]:
        """Wait for a result. Dask would wait for good for a worker that has gone."""
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=_POLL_SECONDS)
            if not self._actors.keys() <= self._client.nthreads().keys():
                raise TomoguiError(_LOST, "scheduler")
            yield Step("Sharing the volume")


class _Holder:
    """Keeps a worker's object. Arguments and results travel as bytes, which Dask leaves alone."""

    def __init__(self, version: str) -> None:
        self._version, self._threads = version, 1
        self._object: Any = None

    def create(self, factory: bytes, threads: int) -> None:
        if self._version != __version__:
            raise ImportError(f"it has version {__version__}")
        self._threads = threads
        with limited_threads(threads):
            self._object = pickle.loads(factory)()

    def call(self, method: str, arguments: bytes) -> bytes:
        with limited_threads(self._threads):
            return pickle.dumps(getattr(self._object, method)(*pickle.loads(arguments)))


@contextmanager
def _reporting_losses() -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise TomoguiError(
            f"a worker cannot run tomogui ({error}). Install {__version__} there.", "scheduler"
        ) from error
    except (OSError, CancelledError, RuntimeError) as error:
        raise TomoguiError(_LOST, "scheduler") from error
