"""A seed repeats whatever the number of threads that BLAS was given."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController, threadpool_limits

import epinfer as ep
from epinfer._threads import single_blas_thread
from epinfer.inference.workers import run_jobs


def threads():
    return {each["num_threads"] for each in ThreadpoolController().select(user_api="blas").info()}


@pytest.fixture
def two_threads():
    """Set from threads that end, since a living one would keep the others from changing it."""

    def elsewhere(function, *arguments):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *arguments).result()

    limit = elsewhere(threadpool_limits, 2)
    if threads() != {2}:
        pytest.skip("this BLAS has no setting for the whole process")
    yield
    elsewhere(limit.restore_original_limits)


@pytest.mark.filterwarnings("ignore::epinfer.EpinferWarning")
def test_a_fit_has_the_same_draws_on_one_thread_and_on_two(two_threads, school):
    options = {"varying": {"R0": "RandomWalk(step=1)"}, "sampler": "laplace", "derive": False}

    def draws():
        fit = ep.fit("sir", "school", **school, **options, draws=50, seed=1, progress=False)
        return fit.posterior["R0"].values

    on_two = draws()
    with threadpool_limits(1):
        np.testing.assert_array_equal(draws(), on_two)


def test_every_function_with_a_seed_or_cores_keeps_to_one_thread():
    functions = filter(inspect.isfunction, (getattr(ep, name) for name in ep.__all__))
    random = [f for f in functions if {"seed", "cores"} & {*inspect.signature(f).parameters}]
    assert ep.fit in random
    assert [
        f.__name__ for f in random if f.__code__ is not single_blas_thread(threads).__code__
    ] == []


def test_so_do_the_jobs_of_an_executor(two_threads):
    with ThreadPoolExecutor(2) as pool:
        found = dict(run_jobs(threads, dict.fromkeys(range(20), ()), pool, 2))
    assert list(found.values()) == [{1}] * 20
    assert threads() == {2}


def test_the_setting_comes_back_after_the_outermost_call_even_if_that_fails(two_threads):
    @single_blas_thread
    def outer():
        single_blas_thread(threads)()
        raise KeyError(threads())

    with pytest.raises(KeyError, match=r"\{1\}"):
        outer()
    assert threads() == {2}
