"""Batches for the kernels that factor, with the answers of the portable code."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._diagnostics.comparison import Answers, normal, on_both
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine
from gpulls._linalg.inverse import rank_of

_HUGE = 13


def _troubled(engine: Engine, a: Array, dtype: Any) -> Array:
    """The matrices, with bad data among them, and a scale whose square overflows."""
    a[3, 0, 0], a[5, -1, 0] = np.inf, np.nan
    a[_HUGE] *= float(np.finfo(dtype).max) ** 0.6
    return engine.place.put(a.astype(dtype))


def _qr(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    rng = np.random.default_rng(m)
    a = _troubled(engine, normal(rng, dtype, m, n) * 2.0 ** rng.permutation(n), dtype)
    found = factoring.qr(engine, a, pivoting=m > 32)
    perm = np.where(to_numpy(found.status)[:, None], 0, to_numpy(found.perm))
    b = engine.place.put(normal(rng, dtype, m, 2).astype(dtype))
    images = {
        name: factoring.apply_q(engine, "householder", found.q, b, adjoint=name == "qh")
        for name in ("q", "qh")
    }
    rank = to_numpy(rank_of(engine, found.r) if found.rank is None else found.rank).copy()
    rank[_HUGE] = -1  # the kernel certifies none at such a scale
    return {"r": found.r, "status": found.status, "perm": perm, "rank": rank, **images}


def _cholesky(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    a = normal(np.random.default_rng(m), dtype, m, n)
    s = a.conj().mT @ a + n * np.eye(n)
    s[7, -1, -1], s[9, 0, 1] = 0, 100
    found = factoring.cholesky(engine, _troubled(engine, s, dtype))
    return {"lower": found.lower, "logdet": found.logdet, "status": found.status}


def _svd(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    """The vectors themselves are not unique."""
    a = _troubled(engine, normal(np.random.default_rng(m), dtype, m, n), dtype)
    u, s, vh, status = map(to_numpy, factoring.svd(engine, a)[:4])
    return {"s": s, "u vh": u @ vh, "u s vh": u * s[:, None] @ vh, "status": status}


def _substitute(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    rng = np.random.default_rng(m)
    given = normal(rng, dtype, n, n) + n * np.eye(n), normal(rng, dtype, n, 2)
    return {"x": factoring.substitute(engine, *(engine.place.put(x.astype(dtype)) for x in given))}


FACTOR_CASES = (
    on_both("factor_qr", 33, 6, _qr),
    on_both("factor_qr", 5, 3, _qr),
    on_both("factor_cholesky", 9, 9, _cholesky),
    on_both("factor_cholesky", 4, 4, _cholesky),
    on_both("factor_svd", 33, 7, _svd),
    on_both("factor_svd", 5, 2, _svd),
    on_both("substitute", 6, 6, _substitute),
    on_both("substitute", 20, 20, _substitute),
)
