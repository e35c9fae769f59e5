"""Every public function, with each option that changes its route, and the peer of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import call_peers as peers
import numpy as np
from call_peers import Peer

BATCH_BYTES, MOST_PROBLEMS = 60e6, 200_000


class Shape(NamedTuple):
    m: int
    n: int
    kind: str = ""  # "shared" for one matrix, "alone" for one problem, or the name of a dtype
    count: int = 0  # by default, as many as fill a batch

    def __str__(self) -> str:
        return f"{self.m}×{self.n} {self.kind}".strip()

    @property
    def problems(self) -> int:
        size = 8 * self.m * (1 if self.kind == "shared" else self.n + 1)
        return (
            1 if self.kind == "alone" else self.count or int(min(BATCH_BYTES / size, MOST_PROBLEMS))
        )


class Inputs(dict):
    """The arrays of a shape by name, each seeded, and made when it is first used."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape

    def has(self, name: str) -> bool:
        return name in self._makers(name)

    def __missing__(self, name: str) -> Any:
        self[name] = self._makers(name)[name]()
        return self[name]

    def _makers(self, name: str) -> dict[str, Callable[[], Any]]:
        (m, n, kind, _), rng = self.shape, np.random.default_rng(list(name.encode()))
        grid = () if kind == "alone" else (self.shape.problems,)

        def normal(*size: int) -> Any:
            x = rng.standard_normal(size)
            x = x + 1j * rng.standard_normal(size) if kind == "complex128" else x
            return x.astype(np.float32) if kind == "float32" else x

        return {
            "a": lambda: normal(*grid * (kind != "shared"), m, n),
            "b": lambda: normal(*grid, m),
            "c": lambda: normal(*grid, n),
            "t": lambda: normal(*grid, m),
            "z": lambda: normal(*grid, m, 2).cumsum(axis=1),
            "w": lambda: rng.uniform(0.5, 2, (*grid, m)),
            "ridge": lambda: 10 ** rng.uniform(-1, 3, grid),
            "s": lambda: self["a"].mT @ self["a"] + np.eye(n),
            "gaps": lambda: np.where(rng.random((*grid, m)) < 0.2, np.nan, self["b"]),
            "close": lambda: self["c"] @ self["a"].T + self["b"] / 100,
            "noisy": lambda: self["c"] @ self["a"].T + rng.standard_t(2, (*grid, m)),
            "counts": lambda: rng.poisson(np.exp(3 + self["c"] @ self["a"].T / 4)),
            "decays": lambda: peers.decay(self["x"], 3, self["w"][..., :1]) + self["b"] / 10,
            "deficient": lambda: self["a"][..., [*range(n - 1), 0]].copy(),
            "atoms": lambda: self["a"] / np.linalg.norm(self["a"], axis=0),
            "x": lambda: np.linspace(-1, 1, m),
        }


class Row(NamedTuple):
    call: str  # an expression, of the names in gpulls and those of the inputs
    shape: Shape
    label: str
    peer: Peer
    sample: int = 0  # if not 0, the peer is a loop, and is timed on so many problems
    backend: str = "auto"
    tolerance: float = 1e-7  # more for a peer that stops short of the answer


def _partial(function: Peer, **keywords: Any) -> Peer:
    return lambda a, b: function(a, b, **keywords)


TINY, USUAL, LARGE = Shape(8, 3), Shape(32, 8), Shape(64, 16)
SLOW, SQUARE, SERIES = Shape(32, 8, count=4000), Shape(8, 8), Shape(300, 3)
DESIGN, TARGETS = Shape(160, 7, "shared"), Shape(300, 40, "shared", 20_000)
ALONE, LAGS, ATOMS = Shape(32, 8, "alone"), Shape(300, 4), Shape(64, 256, "shared", 4000)
QR, GRAM, GEMM = "NumPy's stacked QR", "NumPy's inverse Gram matrix", "normal equations by one GEMM"
NORMAL, SHARED_QR = "NumPy's normal equations", "SciPy's QR and one product"
ERRORS, OMIT = peers.standard_errors, 'nan_policy="omit"'

ROWS = [
    Row("lstsq(a, b).x", USUAL, QR, peers.stacked_qr),
    *(
        Row("lstsq(a, b).x", Shape(32, 8, x), QR, peers.stacked_qr)
        for x in ("float32", "complex128")
    ),
    Row("lstsq(a, b).x", Shape(8, 32), QR, peers.stacked_qr),
    Row("lstsq(a, b, weights=w).x", USUAL, QR, peers.weighted_qr),
    Row(f"lstsq(a, gaps, {OMIT}).x", USUAL, QR, peers.qr_with_gaps),
    Row("lstsq(a, b, ridge=1).x", USUAL, NORMAL, peers.ridge_normal_equations),
    Row("lstsq(deficient, b).x", USUAL, "SciPy's gelsy", peers.deficient_gelsy),
    Row('lstsq(a, b, method="cholesky").x', USUAL, NORMAL, peers.normal_equations),
    Row('lstsq(a, b, method="svd").x', USUAL, "NumPy's `pinv`", peers.by_pinv, 4000),
    *(
        Row('lstsq(a, b, method="pivoted_qr").x', x, "SciPy's gelsy", peers.gelsy)
        for x in (TINY, USUAL)
    ),
    *(
        Row("lstsq(a, b, refine=True).x", x, f"{QR}, unrefined", peers.stacked_qr)
        for x in (TINY, USUAL)
    ),
    *(
        Row("lstsq(a, b).x", x, QR, peers.stacked_qr, backend="portable")
        for x in (TINY, USUAL, LARGE)
    ),
    *(Row("lstsq(a, b, axis=1).x", x, SHARED_QR, peers.shared_qr) for x in (DESIGN, TARGETS)),
    Row("lstsq(a, b, axis=1).x", Shape(512, 300, "shared"), SHARED_QR, peers.shared_qr),
    *(
        Row("lstsq(a, close, axis=1).x", x, SHARED_QR, peers.close_shared_qr)
        for x in (DESIGN, TARGETS)
    ),
    Row("lstsq(a, b, axis=1).x", DESIGN, SHARED_QR, peers.shared_qr, backend="portable"),
    Row("lstsq(a, b, weights=w, axis=1).x", DESIGN, GEMM, peers.one_gemm),
    Row(f"lstsq(a, gaps, {OMIT}, axis=1).x", DESIGN, GEMM, peers.one_gemm_with_gaps),
    Row("lstsq(a, b, weights=w, axis=1).x", DESIGN, GEMM, peers.one_gemm, backend="portable"),
    Row(
        "lstsq(a, b, ridge=ridge, axis=1).x", TARGETS, "scikit-learn's `Ridge`", peers.sklearn_ridge
    ),
    Row("StreamingLstsq().update(a, b).solve().x", USUAL, QR, peers.stacked_qr),
    *(Row("regress(a, b).stderr", x, GRAM, _partial(ERRORS)) for x in (TINY, USUAL)),
    Row("regress(a, b, intercept=False).stderr", USUAL, GRAM, _partial(ERRORS, intercept=False)),
    Row("regress(a, b, ridge=1).stderr", USUAL, GRAM, _partial(ERRORS, ridge=1)),
    Row("regress(a, b).pvalues", USUAL, f"{GRAM}, and SciPy", peers.p_values),
    Row("regress(a, b, axis=1).stderr", DESIGN, GRAM, _partial(ERRORS)),
    Row(f"regress(a, gaps, {OMIT}, axis=1).stderr", DESIGN, GEMM, peers.errors_with_gaps),
    *(Row("polyfit(t, b, 2, axis=1).coef", x, QR, peers.powers) for x in (TINY, SERIES)),
    Row(
        "polyfit(t, b, 2, refine=True, axis=1).coef", Shape(32, 3), f"{QR}, unrefined", peers.powers
    ),
    Row(
        "polyfit(x, b, 2, axis=1).coef",
        Shape(300, 3, "shared"),
        SHARED_QR,
        lambda x, b: peers.shared_qr(np.vander(x, 3, True), b),
    ),
    Row(
        f"polyfit(x, gaps, 2, {OMIT}, axis=1).coef",
        Shape(300, 3, "shared"),
        GEMM,
        lambda x, gaps: peers.one_gemm_with_gaps(np.vander(x, 3, True), gaps),
    ),
    Row(
        "basisfit([abs, exp], t, b, axis=1).coef",
        Shape(300, 2),
        QR,
        lambda t, b: peers.stacked_qr(np.stack([abs(t), np.exp(t)], -1), b),
    ),
    Row(
        "curve_fit(decay, x, decays, [2, 1], axis=1).params",
        Shape(32, 2, "shared", 20_000),
        "a loop over SciPy's `curve_fit`",
        peers.curve_fit,
        400,
        tolerance=1e-5,
    ),
    Row("nnls(a, b).x", USUAL, "a loop over SciPy's `nnls`", peers.nnls, 2000),
    Row(
        "constrained_lstsq(a, b, bounds=(-0.1, 0.1)).x",
        USUAL,
        "a loop over SciPy's bvls",
        peers.bvls,
        200,
    ),
    Row(
        "constrained_lstsq(a, b, bounds=(0, 1), equality=([1] * 8, 1), axis=1).x",
        Shape(32, 8, "shared"),
        "a loop over SciPy's `nnls`, with a heavy row",
        peers.shares,
        2000,
    ),
    Row(
        "lstsq(a, b, ridge=1, penalty=DIFFERENCES).x", USUAL, NORMAL, peers.penalty_normal_equations
    ),
    Row(
        "ridge_cv(a, noisy, RIDGES, axis=1).coef[:, 1:]",
        Shape(300, 40, "shared", 5000),
        "scikit-learn's `RidgeCV`",
        peers.sklearn_ridge_cv,
    ),
    *(
        Row(
            f'robust_lstsq(a, noisy, loss="{loss}", axis=1).x',
            Shape(200, 6, "shared", 10_000),
            f"a loop over statsmodels' `{name}`",
            peer,
            40,
            tolerance=1e-4,
        )
        for loss, name, peer in (
            ("huber", "RLM", peers.huber),
            ("bisquare", "RLM", peers.bisquare),
            ("l1", "QuantReg", peers.median_regression),
        )
    ),
    Row(
        'glm(a, counts, family="poisson", axis=1).coef',
        Shape(60, 6, "shared", 20_000),
        "a loop over statsmodels' `GLM`",
        peers.poisson,
        100,
        tolerance=1e-6,
    ),
    Row(
        f"rolling_lstsq(a, b, {peers.WINDOW}).x[:, -1]",
        Shape(300, 4, count=1000),
        "running sums in NumPy",
        peers.rolling,
    ),
    Row(
        f"rolling_regress(a, b, {peers.WINDOW}, intercept=False).coef[:, -1]",
        Shape(300, 4, count=1000),
        "the same, with no statistics",
        peers.rolling,
    ),
    Row("qr(a).q()", USUAL, "NumPy", lambda a: np.linalg.qr(a).Q),
    Row("qr(a).solve(b)", USUAL, QR, peers.stacked_qr),
    Row("qr(a, pivoting=True).q()", SLOW, "SciPy", peers.pivoted_q),
    *(
        Row(f'qr(a, method="{x}").q()', SLOW, "NumPy", lambda a: np.linalg.qr(a).Q)
        for x in ("givens", "mgs", "cgs")
    ),
    Row("cholesky(s).lower", SQUARE, "NumPy", lambda s: np.linalg.cholesky(s)),
    Row(
        "cholesky(s).solve(c)",
        SQUARE,
        "NumPy's `solve`",
        lambda s, c: np.linalg.solve(s, c[..., None])[..., 0],
    ),
    Row("solve_triangular(s, c)", SQUARE, "SciPy", peers.solve_triangular),
    Row("svd(a).u", USUAL, "NumPy", lambda a: np.linalg.svd(a, full_matrices=False).U, 4000),
    Row("pinv(a)", USUAL, "NumPy", lambda a: np.linalg.pinv(a), 4000),
    Row("matrix_rank(a)", USUAL, "NumPy", lambda a: np.linalg.matrix_rank(a), 4000),
    Row("cond(a)", USUAL, "NumPy", lambda a: np.linalg.cond(a), 4000),
    Row("cond(s, 1)", SQUARE, "NumPy", lambda s: np.linalg.cond(s, 1)),
    *(
        Row("error_bound(a, b, perturbation=1)", x, f"{QR} and `cond`", peers.error_bound, 8000)
        for x in (TINY, USUAL)
    ),
    *(Row("project(a, b)", x, "NumPy's Q", peers.projection) for x in (TINY, USUAL)),
    Row('project(a.mT, b, onto="row")', USUAL, "NumPy's Q", peers.projection),
    Row("projector(a)", SLOW, "NumPy's Q", peers.projector),
    Row(f"fir_fit(t, b, {peers.ORDER}).coef", LAGS, QR, peers.fir),
    Row(f"linear_prediction(b, {peers.ORDER}).coef", LAGS, QR, peers.autoregression),
    Row(
        "smooth(b, LAM, weights=w).values",
        SERIES,
        "a loop over SciPy's `solveh_banded`",
        peers.banded,
        1000,
    ),
    Row(
        "kalman_smooth(z, **MODEL).mean", Shape(200, 4, count=1000), "simdkalman", peers.simdkalman
    ),
    Row(f"omp(atoms, b, {peers.ATOMS}, axis=1).x", ATOMS, "scikit-learn", peers.sklearn_omp, 400),
    Row(
        f"matching_pursuit(atoms, b, {peers.ATOMS}, maxiter={peers.ATOMS}, axis=1).x",
        ATOMS,
        "the same steps in NumPy",
        peers.matching_pursuit,
    ),
    Row(
        "lsmr(lambda x, a=a: x @ a.T, lambda r, a=a: r @ a, b).x",
        Shape(160, 7, "shared", 4000),
        "a loop over SciPy's `lsmr`",
        peers.lsmr,
        100,
    ),
    Row("lstsq(a, b).x", ALONE, "NumPy", lambda a, b: np.linalg.lstsq(a, b)[0]),
    *(Row("nnls(a, b).x", x, "SciPy", peers.nnls) for x in (Shape(8, 3, "alone"), ALONE)),
    Row(
        "polyfit(t, b, 2).coef",
        Shape(32, 3, "alone"),
        "NumPy",
        lambda t, b: np.polyfit(t, b, 2)[::-1],
    ),
    Row("regress(a, b).stderr", ALONE, "statsmodels", peers.ols),
]
