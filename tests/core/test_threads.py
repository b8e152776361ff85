"""Work that threads share, and two jobs at once."""

import multiprocessing
import threading
import time

import numpy as np
import pytest

from tomogui.core import overlap
from tomogui.core.jit import in_threads, own_range, thread_count, using_threads
from tomogui.core.jobs import Step, finish


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)


def meet():
    barrier = threading.Barrier(2, timeout=60)
    return in_threads(lambda number: (barrier.wait(), number, thread_count())[1:], range(4))


def test_tasks_run_at_once_with_a_share_of_the_threads_each():
    assert meet() == [(number, 1) for number in range(4)] and thread_count() == 2
    with using_threads(1):
        assert set(in_threads(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def test_the_error_of_the_first_task_that_fails_is_raised():
    def fail(number):
        time.sleep(0.02 * (number == 0))
        raise ValueError(number)

    with pytest.raises(ValueError, match="0"):
        in_threads(fail, range(5))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_process_gets_threads_of_its_own():
    here = meet()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(meet) == here


@pytest.mark.parametrize(("count", "parts"), [(0, 2), (1, 3), (10, 4)])
def test_the_shares_cover_a_range_once(count, parts):
    shares = [own_range((part, parts), count) for part in range(parts)]
    assert np.concatenate(shares).tolist() == list(range(count))


def test_the_jobs_run_at_once_and_their_steps_come_in_order():
    barrier, steps = threading.Barrier(2, timeout=60), []

    def job(name):
        if name in "ab":
            barrier.wait()
        for done in range(3):
            time.sleep(0.01 * (name == "a"))
            yield Step(name, done)
        return name

    assert finish(overlap.overlapped(map(job, "abcde")), steps.append) == list("abcde")
    assert steps == [Step(name, done) for name in "abcde" for done in range(3)]


def test_few_results_wait_for_a_slow_job():
    begun = []

    def job(number):
        begun.append(number)
        for _ in range(20 * (number == 0)):
            time.sleep(0.002)
            yield Step("")
        return len(begun)

    assert finish(overlap.overlapped(map(job, range(9))))[0] <= 3


def test_an_error_of_the_later_job_loses_nothing_of_the_earlier():
    def failing():
        yield Step("b")
        raise MemoryError

    steps = []
    with pytest.raises(MemoryError):
        finish(overlap.overlapped([(Step("a") for _ in range(3)), failing()]), steps.append)
    assert sum(step.stage == "a" for step in steps) == 3


def test_a_pause_stops_both_and_cancelling_closes_them(monkeypatch):
    monkeypatch.setattr(overlap, "_SECONDS", 0.01)
    barrier, turns, closed = threading.Barrier(2, timeout=60), [], []

    def endless():
        try:
            barrier.wait()
            while True:
                turns.append(1)
                yield Step("")
        finally:
            closed.append(True)

    next(job := overlap.overlapped([endless(), endless()]))
    before = len(turns)
    time.sleep(0.05)
    job.close()
    assert (len(turns), len(closed)) == (before, 2)
