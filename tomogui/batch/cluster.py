"""Computing the results of a batch on dask.distributed. Only this module imports Dask."""

import logging
import os
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from tomogui.core.environment import default_variables
from tomogui.core.errors import TomoguiError
from tomogui.core.jit import limited_threads, thread_count
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.version import __version__

try:
    import dask.config
    import distributed
except ImportError:
    raise TomoguiError(
        'workers and schedulers need Dask. Install it with: pip install "tomogui[cluster]"',
        "workers",
    ) from None

CONNECT_SECONDS = 10.0
_STEP_SECONDS = 0.25
_SPAWN_VARIABLES = "distributed.nanny.pre-spawn-environ"

Block = Sequence[int]

# Dask may hand a worker a second task, which would double its memory. That task is handed back.
_ONE_AT_A_TIME = threading.Lock()


def compute_on_cluster(
    task: Callable[[Block], Job[Any]],
    blocks: Sequence[Block],
    workers: int,
    scheduler: str,
    failure: Callable[[str], Any],
) -> Generator[Step | tuple[Block, Any], None, None]:
    """Yield steps and, as each is ready, a block with its result, or with `failure(why)`.

    Each worker gets one task at a time, for all its threads. So few results wait in memory,
    however many there are, and workers may join or leave at any time.
    """
    yield Step(f"Connecting to {scheduler}" if scheduler else "Starting the workers")
    with connected(min(workers, len(blocks)), scheduler) as client:
        waiting, running = deque(blocks), 0
        pickled_task = distributed.protocol.pickle.dumps(task)
        ended: SimpleQueue[tuple[Block, Any]] = SimpleQueue()
        try:
            while waiting or running:
                present = len(client.nthreads())
                # A task that names a worker is never given to one that joins later, so none does.
                while waiting and running < present:
                    _start(client, pickled_task, waiting.popleft(), ended)
                    running += 1
                yield Step(f"{present} workers" if present else "Waiting for workers")
                with suppress(Empty):
                    block, computed = ended.get(timeout=_STEP_SECONDS)
                    running -= 1
                    yield block, _unpacked(computed, failure)
                    del computed
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise TomoguiError(
                f"scheduler {scheduler or 'of the local workers'}: the connection was lost. "
                "Run the batch again to complete it.",
                "scheduler",
            ) from error


def connected(workers: int, scheduler: str) -> AbstractContextManager[Any]:
    """Return the context of a Dask client: a scheduler's, or else that of so many new workers."""
    return _joined(scheduler) if scheduler else _started(workers)


class _Call:
    """Unpickling this calls a function.

    A task is `pickle.loads` of such bytes. So the scheduler needs no tomogui, and a worker that
    lacks it fails inside the task, which Dask reports, and not while receiving it, which it drops.
    """

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return _run, self._arguments


def _start(
    client: Any, pickled_task: bytes, block: Block, ended: SimpleQueue[tuple[Block, Any]]
) -> None:
    """Submit a task. Its result, or its exception, is put into `ended` with its block."""
    call = pickle.dumps(_Call(__version__, pickled_task, block))
    future = client.submit(pickle.loads, call, key=f"tomogui-{uuid4().hex}")

    def fetch() -> None:
        # This blocks if the result's worker dies, until another has computed it again.
        try:
            ended.put((block, future.result()))
        except BaseException as error:
            ended.put((block, error))
        finally:
            future.release()

    threading.Thread(target=fetch, daemon=True).start()


def _unpacked(computed: Any, failure: Callable[[str], Any]) -> Any:
    if isinstance(computed, distributed.KilledWorker):
        return failure("every worker that tried it died, most likely for want of memory.")
    if isinstance(computed, ImportError | AttributeError):
        raise TomoguiError(
            f"scheduler: a worker cannot run tomogui ({computed}). Install {__version__} there.",
            "scheduler",
        ) from computed
    if isinstance(computed, BaseException):
        raise computed
    return computed


def _run(version: str, pickled_task: bytes, block: Block) -> Any:
    if version != __version__:
        raise ImportError(f"it has version {__version__}")
    if not _ONE_AT_A_TIME.acquire(timeout=1):
        raise distributed.Reschedule
    try:
        with limited_threads(distributed.get_worker().state.nthreads):
            return finish(_loaded(pickled_task)(block))
    finally:
        _ONE_AT_A_TIME.release()


@lru_cache(maxsize=1)
def _loaded(pickled_task: bytes) -> Any:
    """Keep a batch's task, and with it what its frames share, such as the steady light."""
    return pickle.loads(pickled_task)


@contextmanager
def _started(workers: int) -> Iterator[Any]:
    """Start workers that share this computer's cores, and listen on loopback alone."""
    seed = os.environ.get("PYTHONHASHSEED", "1")  # Dask sets one in any case.
    with ExitStack() as stack:
        # Dask would set these in this process too, for good: one thread for BLAS, and a limit for
        # malloc that has every large array's pages fetched anew, at a quarter more processor time.
        stack.enter_context(dask.config.set({_SPAWN_VARIABLES: {"PYTHONHASHSEED": seed}}))
        stack.enter_context(default_variables({"PYTHONHASHSEED": seed, "__DASK_PARENT_PID": ""}))
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, thread_count() // workers),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # The batch has checked the memory; Dask would kill at a fixed share.
            local_directory=stack.enter_context(
                tempfile.TemporaryDirectory(prefix="tomogui-", ignore_cleanup_errors=True)
            ),
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(cluster, set_as_default=False))


@contextmanager
def _joined(address: str) -> Iterator[Any]:
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = "nothing answers there" if isinstance(error, OSError) else str(error)
        raise TomoguiError(
            f"scheduler {address}: cannot connect: {cause}. Check that it runs, and give the "
            "address that it prints, such as tcp://node1:8786.",
            "scheduler",
        ) from None
    with client:
        yield client
