"""Too little memory is a `MemoryError`: soon, and with the process alive."""

import sys

import numpy as np
import pytest

import gpulls
from gpulls._core.records import capacity

from helpers import python

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
SIDE = 10**6


def endless(*core):
    """10¹² distinct problems in 16 MB. One pass over them would take hours."""
    entries = np.linspace(1, 2, np.prod(core) + 2 * SIDE)
    return np.lib.stride_tricks.as_strided(
        entries, (SIDE, SIDE, *core), (8, 8, *np.empty(core).strides), writeable=False
    )


A, B, ONE, T = endless(6, 2), endless(6), np.eye(1), np.arange(6.0)
LINE = np.column_stack([T**0, T])
REQUESTS = {
    "lstsq": lambda: gpulls.lstsq(A, B, weights=B, ridge=B[..., 0], nan_policy="raise"),
    "lstsq, shared": lambda: gpulls.lstsq(LINE, B, axis=-1, nan_policy="omit"),
    "lstsq, past 2⁶³ bytes": lambda: gpulls.lstsq(A[:, :, None], B[0][None, None]),
    "qr": lambda: gpulls.qr(A),
    "qr.solve": lambda: gpulls.qr(LINE).solve(B, axis=-1),
    "qr.q": lambda: gpulls.qr(B[0, :, :1]).q("complete"),
    "svd": lambda: gpulls.svd(A),
    "cholesky": lambda: gpulls.cholesky(A[..., :2, :]),
    "solve_triangular": lambda: gpulls.solve_triangular(A[..., :2, :], B[..., :2]),
    "pinv": lambda: gpulls.pinv(A),
    "matrix_rank": lambda: gpulls.matrix_rank(A),
    "cond": lambda: gpulls.cond(A),
    "project": lambda: gpulls.project(A, B),
    "projector": lambda: gpulls.projector(B[0, :, :1]),
    "error_bound": lambda: gpulls.error_bound(A, B),
    "polyfit": lambda: gpulls.polyfit(B, B, 1, axis=-1),
    "basisfit": lambda: gpulls.basisfit([np.sin], B, B, axis=-1),
    "regress": lambda: gpulls.regress(A, B),
    "regress.predict": lambda: gpulls.regress(LINE, T).predict(A),
    "rolling_lstsq": lambda: gpulls.rolling_lstsq(A, B, 3),
    "nnls": lambda: gpulls.nnls(A, B),
    "constrained_lstsq": lambda: gpulls.constrained_lstsq(A, B, bounds=(0, 1)),
    "robust_lstsq": lambda: gpulls.robust_lstsq(A, B),
    "glm": lambda: gpulls.glm(A, B, family="poisson"),
    "ridge_cv": lambda: gpulls.ridge_cv(A, B, [1]),
    "linear_prediction": lambda: gpulls.linear_prediction(B, 2),
    "forecast": lambda: gpulls.linear_prediction(T, 2).forecast(SIDE**2),
    "fir_fit": lambda: gpulls.fir_fit(B, B, 2),
    "smooth": lambda: gpulls.smooth(B, B[..., 0], t=B),
    "kalman_smooth": lambda: gpulls.kalman_smooth(
        B[..., None],
        **dict.fromkeys(("transition", "observation", "observation_cov", "initial_cov"), ONE),
        process_cov=B[..., None, None],
        initial_mean=[0],
    ),
    "omp": lambda: gpulls.omp(A, B, tol=B[..., 0]),
    "matching_pursuit": lambda: gpulls.matching_pursuit(A, B, 2),
    "StreamingLstsq": lambda: gpulls.StreamingLstsq().update(A, B),
}


@linux
@pytest.mark.parametrize("name", REQUESTS)
def test_outputs_that_cannot_fit(name):
    with pytest.raises(MemoryError, match="solve the batch in parts"):
        REQUESTS[name]()


@pytest.mark.parametrize(
    ("cgroup", "limits", "gigabytes"),
    [
        ("0::/", {}, 64),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": 4 << 30}, 4),
        ("3:cpu:/a\n2:memory:/not/mounted", {"memory/memory.limit_in_bytes": 8 << 30}, 8),
    ],
)
def test_outputs_that_fit_only_one_by_one(tmp_path, monkeypatch, cgroup, limits, gigabytes):
    """Linux would grant each of them, and kill the process later."""
    files = {
        "meminfo": f"MemTotal:  {64 << 20} kB\nMemFree: 1 kB\nSwapTotal:  {2 << 20} kB\n",
        "self/status": f"Name:\tpython\nRssAnon:\t {1 << 20} kB\n",
        "self/cgroup": cgroup,
    }
    for name, text in (files | limits).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(capacity, "_PROC", tmp_path)
    monkeypatch.setattr(capacity, "_CGROUP", tmp_path)
    room = (gigabytes + 2 - 1) << 30
    capacity.check_room(room)
    problems = room // 29 + 1  # x, rss, rank, n_obs and status
    with pytest.raises(MemoryError, match=f"at most {room / 1e9:.1f} GB"):
        gpulls.lstsq([[1.0]], np.broadcast_to(1.0, (1, problems)))


@linux
def test_threads_that_get_no_memory():
    """First none. Then the limit falls from ample, and meets each stack and work space."""
    report = python(
        """
        import resource, numpy as np, gpulls
        gpulls.set_options(threads=6)
        gpulls.lstsq([[1]], [1])  # loads the kernels
        a = np.random.default_rng(0).random((32, 320, 320))
        expected, outcomes = np.linalg.solve(a[0], a[0, 0]), set()
        for spare in (0, *range(96 << 20, 0, -4 << 20)):
            with open("/proc/self/statm") as file:
                used = int(file.read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + spare, resource.RLIM_INFINITY))
            try:
                outcomes.add(str(np.allclose(gpulls.lstsq(a, a[:, 0]).x[0], expected)))
            except MemoryError:
                outcomes.add("MemoryError")
            resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
        print(sorted(outcomes))
    """,
        MALLOC_MMAP_THRESHOLD_="65536",
    )
    assert report == "['MemoryError', 'True']"
