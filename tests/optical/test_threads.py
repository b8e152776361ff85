import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tomogui.core import blas
from tomogui.core.jit import limited_threads
from tomogui.core.jobs import Step, finish
from tomogui.optical.threads import computed_ahead, side_by_side, with_threads_for


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_only_the_steps_of_a_small_problem_are_kept_to_one_thread():
    def job():
        yield Step("one")
        return counts()

    blas._pools.cache_clear()  # An earlier test may since have loaded the BLAS of OpenCV.
    between = []
    with threadpool_limits(2, user_api="blas"):
        before = counts()
        assert set(finish(with_threads_for(100, job()), lambda _: between.append(counts()))) == {1}
        assert between == [before]
        assert finish(with_threads_for(10_000, job())) == before


@pytest.mark.parametrize("threads", [1, 2])
def test_work_on_our_threads_keeps_its_order_and_its_errors(threads):
    def failing():
        yield 1
        raise FloatingPointError

    with limited_threads(threads):
        assert list(computed_ahead(iter(range(50)))) == list(range(50))
        assert side_by_side(10_000, pow, [2, 3], [5, 2]) == [32, 9]
        with pytest.raises(FloatingPointError):
            list(computed_ahead(failing()))
