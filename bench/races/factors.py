"""The factorizations, and what is built on them."""

from typing import Any

import numpy as np
from racing.race import Race, Side, sizes

from races.arrays import USUAL, Shape, on
from races.solves import QR


def pivoted_q(a: Any) -> Any:
    from scipy.linalg import qr

    return qr(a, mode="economic", pivoting=True, check_finite=False)[0]


def substitution(s: Any, c: Any) -> Any:
    from scipy.linalg import solve_triangular

    return solve_triangular(s, c[..., None], check_finite=False)[..., 0]


def projection(a: Any, b: Any) -> Any:
    q = np.linalg.qr(a).Q
    return (q @ (q.mT @ b[..., None]))[..., 0]


def error_bound(a: Any, b: Any) -> Any:
    r = np.linalg.qr(np.concatenate([a, b[..., None]], axis=2), mode="r")
    kappa = np.linalg.cond(r[:, :-1, :-1])
    tangent = np.abs(r[:, -1, -1]) / np.linalg.norm(r[:, :-1, -1], axis=1)
    return kappa * (2 * np.hypot(1, tangent) + kappa * tangent)


def _numpy(run: Any, sample: int = 0) -> Side:
    return Side("NumPy", run, sample)


def _on_gpu(shape: Shape, call: str, peer: Side, **more: Any) -> Race:
    return on(shape, f"`{call.partition('(')[0]}`", call, peer, on_gpu=True, **more)


_SQUARE, _LARGE = Shape(8, 8), Shape(1500, 1000, "alone")
_Q, _LOWER = _numpy(lambda a: np.linalg.qr(a).Q), _numpy(lambda s: np.linalg.cholesky(s))
_U = _numpy(lambda a: np.linalg.svd(a, full_matrices=False).U, 4000)
_COND = _numpy(lambda a: np.linalg.cond(a), 4000)
_FEWER = {"count": 4000, "digest": sizes}

RACES = (
    _on_gpu(USUAL, "qr(a).q()", _Q, digest=sizes),
    on(USUAL, "`qr` and `solve`", "qr(a).solve(b)", QR),
    on(USUAL, "`qr` with pivoting", "qr(a, pivoting=True).q()", Side("SciPy", pivoted_q), **_FEWER),
    *(
        on(USUAL, f'`qr` by `"{x}"`', f'qr(a, method="{x}").q()', _Q, **_FEWER)
        for x in ("givens", "mgs", "cgs")
    ),
    _on_gpu(USUAL, "svd(a).u", _U, digest=sizes),
    _on_gpu(USUAL, "pinv(a)", _numpy(lambda a: np.linalg.pinv(a), 4000)),
    _on_gpu(USUAL, "matrix_rank(a)", _numpy(lambda a: np.linalg.matrix_rank(a), 4000)),
    _on_gpu(USUAL, "cond(a)", _COND),
    _on_gpu(USUAL, "error_bound(a, b, perturbation=1)", _numpy(error_bound, 4000)),
    _on_gpu(USUAL, "project(a, b)", _numpy(projection)),
    _on_gpu(USUAL, "projector(a)", _numpy(lambda a: (q := np.linalg.qr(a).Q) @ q.mT), count=4000),
    _on_gpu(_SQUARE, "cholesky(s).lower", _LOWER),
    on(
        _SQUARE,
        "`cholesky` and `solve`",
        "cholesky(s).solve(c)",
        _numpy(lambda s, c: np.linalg.solve(s, c[..., None])[..., 0]),
    ),
    _on_gpu(_SQUARE, "solve_triangular(s, c)", Side("SciPy", substitution, 4000)),
    on(_SQUARE, "`cond` in the 1-norm", "cond(s, 1)", _numpy(lambda s: np.linalg.cond(s, 1))),
)
FEW = (
    on(_LARGE, "one `qr`, with Q", "qr(a).q()", _Q, digest=sizes),
    on(_LARGE, "one `svd`", "svd(a).u", _U, digest=sizes),
    on(_LARGE, "one `cond`", "cond(a)", _COND),
    on(_LARGE, "one `cholesky` of aᵀa", "cholesky(s).lower", _LOWER),
)
