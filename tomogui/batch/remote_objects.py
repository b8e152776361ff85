"""Objects that live on Dask's workers, for work that all of them share step by step.

Dask's own actors can wait for good after an error, so these calls go by `Client.run`.
"""

import asyncio
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any, Self
from uuid import uuid4

from tomogui.batch.cluster import connected
from tomogui.core.errors import TomoguiError
from tomogui.core.jit import limited_threads
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.version import __version__

_POLL_SECONDS = 0.25
_LOST = "a worker was lost, and with it its part of the volume. Run the batch again."

_objects: dict[str, Any] = {}
"""On a worker: its object for each batch."""


class RemoteObjects:
    """A frame solver's `Workers`. Those that are there when a frame begins take part in it."""

    def __init__(self, workers: int, scheduler: str) -> None:
        self._connection, self._stack = connected(workers, scheduler), ExitStack()
        self._client: Any = None
        self._key = uuid4().hex
        self._threads: dict[str, int] = {}
        """Of the workers that hold an object, by address."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack, suppress(Exception):
            self._client.run(_forget, self._key, on_error="ignore")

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
        self._threads = dict(sorted(self._client.nthreads().items())[: len(factories)])
        if len(self._threads) < len(factories):
            raise TomoguiError(_LOST, "scheduler")
        yield from self._calling("", [(factory,) for factory in factories])

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of all objects at once, each with its own arguments."""
        return finish(self._calling(method, arguments))

    def _calling(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> Job[list[Any]]:
        def ask(address: str, own: tuple[Any, ...]) -> Any:
            call = __version__, self._key, self._threads[address], method, own
            return pickle.loads(self._client.run(_serve, *call, workers=[address])[address])

        pool = ThreadPoolExecutor(len(arguments))
        try:
            futures = [
                pool.submit(ask, *each) for each in zip(self._threads, arguments, strict=True)
            ]
            while wait(futures, _POLL_SECONDS).not_done:
                if not self._threads.keys() <= self._client.nthreads().keys():
                    raise TomoguiError(_LOST, "scheduler")
                yield Step("Sharing the volume")
            return [future.result() for future in futures]
        except (ImportError, AttributeError) as error:
            message = f"a worker cannot run tomogui ({error}). Install {__version__} there."
            raise TomoguiError(message, "scheduler") from error
        except (OSError, CancelledError, KeyError) as error:
            raise TomoguiError(_LOST, "scheduler") from error
        finally:
            pool.shutdown(wait=False)


async def _serve(
    version: str, key: str, threads: int, method: str, arguments: tuple[Any, ...]
) -> bytes:
    """Call a method of this worker's object, or without one make the object.

    The result travels as bytes, so that the scheduler needs no tomogui.
    """

    def work() -> Any:
        with limited_threads(threads):
            if method:
                return getattr(_objects[key], method)(*arguments)
            _forget(key)
            _objects[key] = arguments[0]()
            return None

    if version != __version__:
        raise ImportError(f"it has version {__version__}")
    # The worker's own thread has to go on answering the scheduler.
    return pickle.dumps(await asyncio.to_thread(work))


def _forget(key: str) -> None:
    _objects.pop(key, None)
