"""Two jobs at once."""

import threading

import pytest

from tomogui.core.jobs import Step, finish
from tomogui.workflows.flow import overlap


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(overlap, "thread_count", lambda: 2)
    monkeypatch.setattr(overlap.numba, "set_num_threads", lambda count: None)


def test_the_jobs_run_at_once_and_all_their_steps_are_passed_on():
    barrier, steps = threading.Barrier(2, timeout=60), []

    def job(name):
        barrier.wait()
        yield from (Step(name, done) for done in range(3))
        return name

    assert finish(overlap.overlapped(job("a"), job("b")), steps.append) == "b"
    for name in "ab":
        assert [step.done for step in steps if step.stage == name] == [0, 1, 2]


def test_an_error_of_the_later_job_loses_nothing_of_the_earlier():
    def failing():
        yield Step("b")
        raise MemoryError

    steps = []
    with pytest.raises(MemoryError):
        finish(overlap.overlapped((Step("a") for _ in range(3)), failing()), steps.append)
    assert sum(step.stage == "a" for step in steps) == 3


def test_cancelling_closes_both(monkeypatch):
    monkeypatch.setattr(overlap, "_SECONDS", 0.01)
    closed = []

    def endless():
        try:
            while True:
                yield Step("")
        finally:
            closed.append(True)

    next(job := overlap.overlapped(endless(), endless()))
    job.close()
    assert len(closed) == 2
