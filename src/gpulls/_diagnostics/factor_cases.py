"""Batches for the kernels that factor, with the answers of the portable code."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._diagnostics.comparison import Answers, normal, on_both
from gpulls._dispatch import factoring
from gpulls._dispatch.engine import Engine


def _troubled(engine: Engine, a: Array, dtype: Any) -> Array:
    """With bad data among them, and a scale whose square overflows."""
    a[3, 0, 0], a[5, -1, 0] = np.inf, np.nan
    a[13] *= float(np.finfo(dtype).max) ** 0.6
    return engine.place.put(a.astype(dtype))


def _qr(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    rng = np.random.default_rng(m)
    found = factoring.qr(engine, _troubled(engine, normal(rng, dtype, m, n), dtype))
    b = engine.place.put(normal(rng, dtype, m, 2).astype(dtype))
    images = {
        name: factoring.apply_q(engine, "householder", found.q, b, adjoint=name == "qh")
        for name in ("q", "qh")
    }
    return {"r": found.r, "status": found.status, **images}


def _cholesky(engine: Engine, m: int, n: int, dtype: Any) -> Answers:
    a = normal(np.random.default_rng(m), dtype, m, n)
    s = a.conj().mT @ a + n * np.eye(n)
    s[7, -1, -1], s[9, 0, 1] = 0, 100
    found = factoring.cholesky(engine, _troubled(engine, s, dtype))
    return {"lower": found.lower, "status": found.status}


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
