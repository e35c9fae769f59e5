"""`lstsq`, on each of its routes."""

import os
import platform
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from racing.race import Prepares, Race, Ready, Side, variant

from races import mkl_compact
from races.arrays import ALONE, DESIGN, TARGETS, TINY, USUAL, WITHOUT_KERNELS, Shape, on

MAIN_SHAPES = (8, 3), (16, 4), (32, 8), (64, 16), (128, 32), (500, 6), (256, 64)


def threads() -> int:
    """Those that this process was given."""
    return int(os.environ.get("OMP_NUM_THREADS", "1"))


def stacked_qr(a: Any, b: Any) -> Any:
    m, n = a.shape[1:]
    if m < n:
        q, r = np.linalg.qr(a.mT)
        return (q @ np.linalg.solve(r.mT, b[..., None]))[..., 0]
    r = np.linalg.qr(np.concatenate([a, b[..., None]], axis=2), mode="r")  # Q is never formed
    return np.linalg.solve(r[:, :n, :n], r[:, :n, n:])[..., 0]


def weighted_qr(a: Any, b: Any, w: Any) -> Any:
    root = np.sqrt(w)
    return stacked_qr(a * root[..., None], b * root)


def qr_with_gaps(a: Any, gaps: Any) -> Any:
    seen = ~np.isnan(gaps)
    return stacked_qr(a * seen[..., None], np.where(seen, gaps, 0))


def normal_equations(a: Any, b: Any, added: Any = None) -> Any:
    adjoint = a.conj().mT if a.dtype.kind == "c" else a.mT
    gram = adjoint @ a
    if added is not None:
        gram += added
    return np.linalg.solve(gram, adjoint @ b[..., None])[..., 0]


def one_product(a: Any, b: Any, w: Any) -> Any:
    """Every Gram matrix from one product."""
    m, n = a.shape
    gram = (w @ (a[:, :, None] * a[:, None, :]).reshape(m, n * n)).reshape(-1, n, n)
    return np.linalg.solve(gram, ((w * b) @ a)[..., None])[..., 0]


def one_product_with_gaps(a: Any, gaps: Any) -> Any:
    seen = ~np.isnan(gaps)
    return one_product(a, np.where(seen, gaps, 0), seen.astype(float))


def shared_qr(a: Any, b: Any) -> Any:
    """One product and one substitution for all the right-hand sides, and no residual."""
    from scipy.linalg import qr, solve_triangular

    q, r = qr(a, mode="economic", check_finite=False)
    return solve_triangular(r, (b @ q).T, overwrite_b=True, check_finite=False).T


def gelsy(a: Any, b: Any, cut: float | None = None) -> Any:
    from scipy.linalg import lstsq

    return lstsq(a, b[..., None], cut, lapack_driver="gelsy", check_finite=False)[0][..., 0]


@Prepares
def gels(a: Any, b: Any) -> Ready:
    import torch

    a, b = torch.from_numpy(a), torch.from_numpy(b[..., None])
    return Ready(lambda: torch.linalg.lstsq(a, b, driver="gels"), lambda x: x[0].numpy()[..., 0])


@Prepares
def by_mkl(a: Any, b: Any) -> Ready:
    return Ready(mkl_compact.solver(a, b, threads()))


@Prepares
def reading(a: Any, b: Any) -> Ready:
    pieces = [np.array_split(x.reshape(-1), threads()) for x in (a, b)]
    pool = ThreadPoolExecutor(threads())
    return Ready(lambda: list(pool.map(lambda *own: [x.max() for x in own], *pieces)))


def sklearn_ridge(a: Any, b: Any, ridges: Any) -> Any:
    from sklearn.linear_model import Ridge

    return Ridge(ridges, solver="svd", fit_intercept=False, copy_X=False).fit(a, b.T).coef_


QR, NORMAL = Side("NumPy's QR", stacked_qr), Side("the normal equations", normal_equations)
GELSY, GELS = Side("SciPy's gelsy", gelsy), Side("PyTorch's gels", gels, where="gpulls")
MKL, READING = Side("MKL's compact QR", by_mkl), Side("only reading", reading, tolerance=None)
SHARED_QR = Side("SciPy's QR and a product", shared_qr)
LAPACK = Side("NumPy", lambda a, b: np.linalg.lstsq(a, b.T)[0].T)
_HAS_MKL = platform.machine() in ("x86_64", "AMD64") and sys.platform != "darwin"
_PLAIN, _SHARED, _OMIT = "lstsq(a, b).x", "lstsq(a, b, axis=1).x", 'nan_policy="omit"'
_WITHOUT = variant("gpulls without it", _PLAIN)


def _normal(run: Any) -> Side:
    return NORMAL._replace(run=run)


def of_shape(shape: Shape) -> Race:
    return on(shape, "`lstsq`", _PLAIN, QR, GELSY, GELS, *[MKL] * _HAS_MKL, NORMAL, READING)


SHAPES = tuple(of_shape(Shape(m, n)) for m, n in MAIN_SHAPES)
OPTIONS = (
    on(Shape(32, 8, "float32"), "`lstsq`", _PLAIN, QR._replace(tolerance=1e-4)),
    on(Shape(32, 8, "complex128"), "`lstsq`", _PLAIN, QR, NORMAL),
    on(Shape(8, 32), "least norm", _PLAIN, QR),
    on(USUAL, "weights", "lstsq(a, b, weights=w).x", QR._replace(run=weighted_qr), on_gpu=True),
    on(USUAL, "gaps", f"lstsq(a, gaps, {_OMIT}).x", QR._replace(run=qr_with_gaps)),
    on(
        USUAL,
        "a ridge",
        "lstsq(a, b, ridge=1).x",
        _normal(lambda a, b: normal_equations(a, b, np.eye(8))),
    ),
    on(
        USUAL,
        "a penalty matrix",
        "lstsq(a, b, ridge=1, penalty=DIFFERENCES).x",
        _normal(lambda a, b, DIFFERENCES: normal_equations(a, b, DIFFERENCES.T @ DIFFERENCES)),
        on_gpu=True,
    ),
    on(
        USUAL,
        "a rank of 7",
        "lstsq(deficient, b).x",
        GELSY._replace(run=lambda deficient, b: gelsy(deficient, b, 1e-12)),
    ),
    on(USUAL, '`"cholesky"`', 'lstsq(a, b, method="cholesky").x', NORMAL),
    on(USUAL, '`"pivoted_qr"`', 'lstsq(a, b, method="pivoted_qr").x', GELSY),
    on(
        USUAL,
        '`"svd"`',
        'lstsq(a, b, method="svd").x',
        Side("NumPy's `pinv`", lambda a, b: (np.linalg.pinv(a) @ b[..., None])[..., 0], 4000),
    ),
    on(USUAL, "`refine=True`", "lstsq(a, b, refine=True).x", _WITHOUT),
    on(Shape(8, 32), "`refine=True`", "lstsq(a, b, refine=True).x", _WITHOUT, count=4000),
    on(USUAL, "`StreamingLstsq`", "StreamingLstsq().update(a, b).solve().x", QR, on_gpu=True),
)
SHARED = (
    on(DESIGN, "`lstsq`", _SHARED, SHARED_QR, LAPACK, on_gpu=True),
    on(Shape(512, 300, "shared"), "`lstsq`", _SHARED, SHARED_QR),
    on(Shape(8, 3, "shared"), "`lstsq`", _SHARED, SHARED_QR),
    on(DESIGN, "weights", "lstsq(a, b, weights=w, axis=1).x", _normal(one_product), on_gpu=True),
    on(
        DESIGN,
        "gaps",
        f"lstsq(a, gaps, {_OMIT}, axis=1).x",
        _normal(one_product_with_gaps),
        on_gpu=True,
    ),
    on(
        Shape(1231, 270, "shared"),
        "weights",
        "lstsq(a, b, weights=w, axis=1).x",
        _normal(lambda a, b, w: normal_equations(a * w[..., None] ** 0.5, b * w**0.5))._replace(
            sample=16
        ),
        count=128,
    ),
    on(
        DESIGN,
        "a rank of 6",
        "lstsq(deficient, b, axis=1).x",
        Side("NumPy's `pinv`", lambda deficient, b: b @ np.linalg.pinv(deficient, 1e-12).T),
    ),
    on(
        TARGETS,
        "a ridge for each problem",
        "lstsq(a, b, ridge=ridges, axis=1).x",
        Side("scikit-learn", sklearn_ridge),
    ),
)
FEW = (
    on(ALONE, "one `lstsq`", _PLAIN, LAPACK),
    on(Shape(5000, 300, "alone"), "one `lstsq`", _PLAIN, LAPACK, GELS),
    on(Shape(512, 100), "`lstsq` of four problems", _PLAIN, QR, GELS, count=4),
    on(DESIGN, "`lstsq` of 32 problems", _SHARED, SHARED_QR, count=32),
)
PORTABLE = tuple(
    on(shape, f"portable {job}", call, peer, options=WITHOUT_KERNELS)
    for shape, job, call, peer in (
        (TINY, "`lstsq`", _PLAIN, QR),
        (USUAL, "`lstsq`", _PLAIN, QR),
        (Shape(64, 16), "`lstsq`", _PLAIN, QR),
        (DESIGN, "`lstsq`", _SHARED, SHARED_QR),
        (DESIGN, "weights", "lstsq(a, b, weights=w, axis=1).x", _normal(one_product)),
    )
)
