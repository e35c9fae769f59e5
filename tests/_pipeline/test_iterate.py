"""The one driver of every iteration."""

import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpulls
from gpulls import Status
from gpulls._core.records.result import Result, record
from gpulls._dispatch import memory
from gpulls._pipeline.fit import SYSTEMS, Fit
from gpulls._pipeline.flat import flat
from gpulls._pipeline.iterate import RUNNING, iterate


def test_each_problem_leaves_in_its_own_time():
    goals, sizes = np.array([3, 1, 9, 3, 2]), []

    def step(fixed, total, turn):
        sizes.append(len(total))
        return total + fixed[1], fixed[0] == turn

    end = iterate((goals, np.array([10])), np.arange(5), step, maxiter=4)
    assert end.state.tolist() == [30, 11, 42, 33, 24]
    assert end.steps.tolist() == [3, 1, 4, 3, 2]
    assert end.status.tolist() == [0, 0, Status.NOT_CONVERGED, 0, 0]
    assert sizes == [5, 4, 3, 1]


def test_a_status_may_be_given_at_the_start_or_by_a_step():
    def step(_, x, turn):
        return x + 1, np.where(x > 5, np.int8(Status.SINGULAR), RUNNING)

    first = np.array([Status.NONFINITE, RUNNING, RUNNING], np.int8)
    end = iterate(None, np.array([0, 5, 6]), step, None, ended=first)
    assert (end.state.tolist(), end.steps.tolist()) == ([0, 7, 7], [0, 2, 1])
    assert end.status.tolist() == [Status.NONFINITE, Status.SINGULAR, Status.SINGULAR]


@record
class CountResult(Result):
    x: object
    iterations: object
    status: object


def count_up(chunk, watch):
    """Each problem takes as many steps as its first observation says."""

    def step(chunk, x, _):
        watch(len(x))
        return x + 1, x[:, 0] + 1 >= chunk.y[:, 0]

    end = iterate(chunk, np.zeros_like(chunk.y[:, :1]), step, 1000)
    return {"x": end.state, "iterations": end.steps, "status": end.status}


COUNT = Fit(
    "count", f"{SYSTEMS} -> x(n), iterations():int32, status():int8", CountResult, flat(count_up)
)


def counted(goals, watch):
    operands = {"a": np.ones((1, 1)), "b": goals[..., None], "weights": None}
    return COUNT(operands, axis=-1, watch=watch)


@pytest.fixture
def many_chunks(monkeypatch):
    monkeypatch.setattr(memory.Memory, "work_bytes", lambda _: 16 * 8 * 256)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_slow_problems_of_all_chunks_finish_together(many_chunks, threads):
    goals, sizes, reports = np.full((20, 256), 3.0), [], []
    goals[:, 17] = 100
    with gpulls.options(threads=threads, progress=lambda done, _: reports.append(done)):
        found = counted(goals, sizes.append)
    assert_array_equal(found.iterations, goals)
    assert_array_equal(found.x[..., 0], goals)
    assert not found.status.any()
    assert sorted(sizes) == [20] * 100 + [256] * 20 * 3
    assert reports == sorted(reports)
    assert goals.size - 20 in reports
    assert reports[-1] == goals.size


def test_progress_is_reported_within_a_chunk():
    reports = []
    with gpulls.options(progress=lambda *counts: reports.append(counts)):
        counted(np.array([1.0, 1, 2, 5]), lambda _: None)
    assert reports == [(2, 4), (3, 4), (4, 4)]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_every_thread_hears_ctrl_c(many_chunks):
    steps, sent = [], threading.Lock()

    def watch(_):
        steps.append(None)
        if len(steps) >= 10 and sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        threading.Event().wait(0.01 * sent.locked())

    with gpulls.options(threads=2), pytest.raises(KeyboardInterrupt):
        counted(np.full((8, 256), 1000.0), watch)
    assert len(steps) < 500  # of the 2,000 that the two chunks under way would take
