"""The contestants for the factorizations, and the check of their answers.

A name is a library, and then what differs from its default: "numpy", "gpulls_givens".
"""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np


def _gpulls(kind: str, variant: str, a: Any, b: Any) -> tuple:
    import gpulls

    keywords = {"": {}, "pivoting": {"pivoting": True}}.get(variant, {"method": variant})
    if kind == "qr":
        factors = gpulls.qr(a, **keywords)
        return factors.q(), factors.r, factors.perm
    if kind == "cholesky":
        return (gpulls.cholesky(a).lower,)
    if kind == "svd":
        factors = gpulls.svd(a)
        return factors.u, factors.s, factors.vh
    return (gpulls.lstsq(a, b, **keywords).x,)


def _peer(linalg: Any, kind: str, driver: str, a: Any, b: Any) -> tuple:
    if kind == "qr":
        return (*linalg.qr(a), None)
    if kind == "cholesky":
        return (linalg.cholesky(a),)
    if kind == "svd":
        return linalg.svd(a, full_matrices=False)
    if driver:
        return (linalg.lstsq(a, b[..., None], driver=driver).solution[..., 0],)
    return ((linalg.pinv(a, rtol=None) @ b[..., None])[..., 0],)


def prepare(name: str, kind: str, a: Any, b: Any) -> Callable[[], tuple]:
    library, _, variant = name.partition("_")
    module = importlib.import_module(library)
    if library == "gpulls":
        return lambda: _gpulls(kind, variant, a, b)
    a, b = module.asarray(a), module.asarray(b)
    return lambda: _peer(module.linalg, kind, variant, a, b)


def check(kind: str, factors: list, a: np.ndarray, b: np.ndarray) -> None:
    """For one problem."""
    first, *rest = factors
    if kind == "qr":
        r, order = rest
        found, expected = first @ np.triu(r), a if order is None else a[:, order]
    elif kind == "cholesky":
        found, expected = np.tril(first) @ first.T, a
    elif kind == "svd":
        found, expected = (first * rest[0]) @ rest[1], a
    else:
        found, expected = first, np.linalg.lstsq(a, b)[0]
    np.testing.assert_allclose(found, expected, atol=1e-10)
    if kind in ("qr", "svd"):
        np.testing.assert_allclose(first.T @ first, np.eye(first.shape[1]), atol=1e-10)
