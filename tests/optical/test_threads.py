from threadpoolctl import threadpool_info, threadpool_limits

from tomogui.core.jobs import Step, finish
from tomogui.optical.threads import with_threads_for


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_only_the_steps_of_a_small_problem_are_kept_to_one_thread():
    def job():
        yield Step("one")
        return counts()

    between = []
    with threadpool_limits(2, user_api="blas"):
        before = counts()
        assert set(finish(with_threads_for(100, job()), lambda _: between.append(counts()))) == {1}
        assert between == [before]
        assert finish(with_threads_for(10_000, job())) == before
