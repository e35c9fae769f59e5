"""Every public fit, called on the same kind of data, for the tests of what must not change them.

To add a fit, give it an entry in `FITS`. It then has every invariance that it does not excuse
itself from, with the reason.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Data(NamedTuple):
    """Problems whose first column is constant, and whose second holds whole numbers."""

    a: np.ndarray  # (B, m, n), or (m, n) for all
    y: np.ndarray  # (B, m)
    weights: np.ndarray | None = None  # like y
    # The powers of two that each column, y and each constraint have been multiplied by.
    columns: np.ndarray = np.zeros(8, int)
    unit: int = 0
    rows: np.ndarray = np.zeros(2, int)
    keys: np.ndarray | None = None  # of a long table, in which a is (m, n) and y is (m,)

    @property
    def usual(self):
        more = {} if self.keys is None else {"groups": self.keys}
        return {"weights": self.weights, "axis": -1, **more}

    def like_x(self, values):
        """Numbers that are in the units of the coefficients."""
        n = self.a.shape[-1]
        return np.ldexp(np.array(values[:n], float), self.unit - self.columns[:n])

    def column(self, j):
        """Shaped as y."""
        return np.broadcast_to(self.a[..., j], self.y.shape)


class Answer(NamedTuple):
    """Arrays with the problems first, by the units that they are in."""

    status: np.ndarray
    like_x: tuple = ()  # with the columns last
    like_y: tuple = ()
    pure: tuple = ()


@dataclass(frozen=True)
class Fit:
    function: str
    call: Callable[..., Answer]
    variant: str = ""
    excused: dict[str, str] = field(default_factory=dict)
    adds_ones: bool = False  # so that the first column is not passed, and has no units
    centres: bool = False  # whether an offset may go past what the data's type can solve
    tolerance: float = 0  # if an iteration stops short of rounding
    takes_groups: bool = True
    rows: int = 30

    def __str__(self):
        return f"{self.function} {self.variant}".strip()


def _lstsq(**keywords):
    def call(lib, d):
        fit = lib.lstsq(d.a, d.y, **d.usual, **keywords)
        return Answer(fit.status, (fit.x,))

    return call


def _wide(**keywords):
    """The problems of two rows. Their columns must keep one unit, as x has the least norm."""

    def call(lib, d):
        a = np.ldexp(d.a[..., 2:4, :], d.columns[1] - d.columns[: d.a.shape[-1]])
        fit = lib.lstsq(a, d.y[..., 2:4], axis=-1, **keywords)
        return Answer(fit.status, pure=(np.ldexp(fit.x[..., :4], d.columns[1] - d.unit),))

    return call


def _stream(lib, d):
    stream = lib.target.StreamingLstsq()
    for rows in (np.s_[:13], np.s_[13:]):
        weights = None if d.weights is None else lib.move(d.weights[..., rows])
        given = map(lib.move, (d.a[..., rows, :], d.y[..., rows]))
        with lib.target.options(backend=lib.backend):
            stream.update(*given, weights=weights, axis=-1)
    with lib.target.options(backend=lib.backend):
        fit = stream.solve()
    return Answer(lib.back(fit.status), (lib.back(fit.x),))


def _nnls(lib, d):
    fit = lib.nnls(d.a, d.y, **d.usual)
    return Answer(fit.status, (fit.x,))


def _constrained(rows, slack=False):
    """With `slack`, the last of the four columns is zero, and takes up what the others leave."""

    def call(lib, d):
        n, equality = d.a.shape[-1], None
        a = d.a * np.array([1, 1, 1, not slack, 1], d.a.dtype)[:n] if slack else d.a
        lower, upper = [-np.inf, -1, 0.25, 0.125, 1], [np.inf, 3, np.inf, 4, 2]
        if rows:
            c = np.array([[0, 1, 1, 1, 0], [0, 1, -2, 0, 0]])[:rows, :n]
            exponents = d.rows[:rows] + d.unit - d.columns[1]
            equality = (
                np.ldexp(c, exponents[:, None] + d.columns[:n] - d.unit),
                np.ldexp([3.0, 0.5][:rows], exponents),
            )
        bounds = d.like_x(lower), d.like_x(upper)
        fit = lib.constrained_lstsq(a, d.y, bounds=bounds, equality=equality, **d.usual)
        return Answer(fit.status, (fit.x,))

    return call


def _in_order(lib, d):
    """The second coefficient may not be far above the third."""
    n = d.a.shape[-1]
    rows = np.ldexp([[0.0, 1, -1, 0, 0][:n]], d.columns[:n] - d.columns[1])
    inequality = rows, np.ldexp(0.25, d.unit - d.columns[1])
    fit = lib.constrained_lstsq(d.a, d.y, inequality=inequality, **d.usual)
    return Answer(fit.status, (fit.x,))


def _robust(loss):
    def call(lib, d):
        fit = lib.robust_lstsq(d.a, d.y, loss=loss, **d.usual)
        return Answer(fit.status, (fit.x, fit.stderr), (fit.scale,))

    return call


def _new_rows(d, first):
    """Three rows that no test changes but by a column's unit or offset."""
    return d.a[..., 2:5, first:]


def _regress(first=1, **keywords):
    def call(lib, d):
        more = dict(keywords)
        if keywords.get("cov_type") == "cluster":
            rows = np.arange(d.y.shape[-1]) if d.keys is None else _places(d.keys)
            more["clusters"] = rows % 7
        fit = lib.regress(d.a[..., first:], d.y, intercept=bool(first), **d.usual, **more)
        both = np.eye(d.a.shape[-1])[1:3]
        tests = fit.t_test(both[0]).tvalues, fit.f_test(both).fvalues
        limits = ()
        if d.keys is None:
            limits = (fit.predict_interval(_new_rows(d, first), kind="mean"),)
        return Answer(fit.status, (fit.coef, fit.stderr), limits, (fit.r2, *tests))

    return call


def _glm(family):
    def call(lib, d):
        """The outcomes have no unit, so the coefficients are put in that of y."""
        with np.errstate(all="ignore"):
            y = np.ldexp(d.y.astype(float), -d.unit) % 7  # which takes any level out
        y = {"binomial": y > 3, "gamma": np.floor(8 * y + 1)}.get(family, np.floor(y) ** 2)
        y = np.where(np.isfinite(d.y), y, d.y).astype(d.y.dtype)
        fit = lib.glm(d.a[..., 1:], y, family=family, **d.usual)
        with np.errstate(all="ignore"):
            like_x = tuple(np.ldexp(x.astype(float), d.unit) for x in (fit.coef, fit.stderr))
        tests = fit.f_test(np.eye(d.a.shape[-1])[1:3]).fvalues, fit.deviance, fit.dispersion
        means = (fit.predict(_new_rows(d, 1)),) if d.keys is None else ()
        return Answer(fit.status, like_x, pure=(*tests, *means))

    return call


def _places(keys):
    """Of each row within its group."""
    return np.array([np.sum(keys[:i] == key) for i, key in enumerate(keys)])


def _ridge_cv(ridges):
    def call(lib, d):
        """A ridge needs the columns in one unit, which its own must be the square of."""
        unit = d.columns[1] // 4
        shift = unit - d.columns[1 : d.a.shape[-1]] if any(ridges) else 0
        a = np.ldexp(d.a[..., 1:], shift)
        fit = lib.ridge_cv(a, d.y, np.ldexp(ridges, 2 * unit), **d.usual)
        with np.errstate(all="ignore"):
            coef = np.ldexp(fit.coef.astype(float), np.r_[0, shift + np.zeros(a.shape[-1], int)])
        values = (fit.predict(a[..., 2:5, :]),) if d.keys is None else ()
        return Answer(fit.status, (coef,), values, (np.ldexp(fit.ridge, -2 * unit),))

    return call


def _last_window(d, x):
    if d.keys is None:
        return x[:, -1]
    return x[[np.flatnonzero(d.keys == key)[-1] for key in np.unique(d.keys)]]


def _rolling_lstsq(lib, d):
    fit = lib.rolling_lstsq(d.a, d.y, 20, min_obs=8, **d.usual)
    return Answer(_last_window(d, fit.status), (_last_window(d, fit.x),))


def _rolling_regress(window, **keywords):
    def call(lib, d):
        fit = lib.rolling_regress(d.a[..., 1:], d.y, window, min_obs=8, **d.usual, **keywords)
        slope = fit.t_test(np.eye(d.a.shape[-1])[1]).tvalues
        status, coef, stderr, r2, slope = (
            _last_window(d, x) for x in (fit.status, fit.coef, fit.stderr, fit.r2, slope)
        )
        return Answer(status, (coef, stderr), pure=(r2, slope))

    return call


def _points(d, j):
    return d.a[..., j]


def _polyfit(lib, d):
    fit = lib.polyfit(_points(d, 1), d.y, 2, **d.usual)
    more = {} if d.keys is None else {"groups": np.repeat(np.unique(d.keys), 3)}
    t = _points(d, 1)[..., 2:5]
    values = fit.predict(np.tile(t, len(more["groups"]) // 3) if more else t, **more)
    return Answer(fit.status, like_y=(values.reshape(-1, 3),))


def _basisfit(lib, d):
    n = d.a.shape[-1]
    functions = [lambda *t, j=j: t[j] for j in range(n)]
    points = tuple(lib.move(_points(d, j)) for j in range(n))
    weights = None if d.weights is None else lib.move(d.weights)
    with lib.target.options(backend=lib.backend):
        fit = lib.target.basisfit(
            functions, points, lib.move(d.y), **d.usual | {"weights": weights}
        )
    return Answer(lib.back(fit.status), (lib.back(fit.coef),))


def _curve_fit(**own):
    def plane(t, *x):
        return sum(own * column for own, column in zip(x, t, strict=True))

    def call(lib, d):
        n = d.a.shape[-1]
        points = tuple(lib.move(_points(d, j)) for j in range(n))
        weights = None if d.weights is None else lib.move(d.weights)
        usual, start = d.usual | {"weights": weights}, list(d.like_x([1, 1, 1, 1, 1]))
        with lib.target.options(backend=lib.backend):
            fit = lib.target.curve_fit(plane, points, lib.move(d.y), start, **own, **usual)
        return Answer(lib.back(fit.status), (lib.back(fit.params),))

    return call


def _pursuit(name):
    def call(lib, d):
        fit = getattr(lib, name)(d.a, d.y, 2, **d.usual)
        return Answer(fit.status, (fit.x,))

    return call


def _lsmr(lib, d):
    """Its operator is the caller's own, which must itself neither underflow nor make NaN."""
    a = np.ldexp(d.a, (unit := d.columns[1] // 2) - d.columns[: d.a.shape[-1]])
    a = lib.move(a if d.weights is None else np.where(d.weights[..., None] > 0, a, 0))
    weights = None if d.weights is None else lib.move(d.weights)
    products = (lambda x: (a @ x[..., None])[..., 0]), (lambda r: (r[..., None, :] @ a)[..., 0, :])
    with lib.target.options(backend=lib.backend):
        fit = lib.target.lsmr(*products, lib.move(d.y), weights=weights, maxiter=100)
    x = np.ldexp(lib.back(fit.x)[..., :4], unit - d.unit)
    return Answer(lib.back(fit.status), pure=(x,))


def _fir_fit(lib, d):
    """The input of an absent row is still a lag of the next."""
    u = np.ldexp(np.cos(np.arange(d.y.shape[-1]) ** 2).round(2), d.columns[1])
    fit = lib.fir_fit(u.astype(d.y.dtype), d.y, 3, **d.usual)
    return Answer(fit.status, pure=(np.ldexp(fit.coef, d.columns[1] - d.unit),))


def _linear_prediction(lib, d):
    fit = lib.linear_prediction(d.y, 2, **d.usual)
    return Answer(fit.status, like_y=(fit.forecast(2),), pure=(fit.coef,))


def _smooth(lam):
    def call(lib, d):
        fit = lib.smooth(d.y, lam, **d.usual)
        return Answer(fit.status, like_y=(fit.values,))

    return call


def _kalman(lib, d):
    """A regression whose coefficients drift. Its variances square the units, so it takes half."""
    n, unit = d.a.shape[-1], d.unit // 4
    columns = d.columns[:n] // 4
    z = np.ldexp(d.y, unit - d.unit)
    z = z if d.weights is None else np.ma.array(z, mask=d.weights == 0)
    a = np.broadcast_to(np.ldexp(d.a, columns - d.columns[:n]), (*d.y.shape, n))
    variances = np.diag(np.ldexp(1.0, 2 * (unit - columns)))
    fit = lib.kalman_smooth(
        z[..., None],
        transition=np.eye(n),
        observation=a[..., None, :],
        process_cov=variances / 1024,
        observation_cov=np.ldexp(np.eye(1), 2 * unit),
        initial_mean=np.zeros(n),
        initial_cov=variances * 64,
    )
    return Answer(fit.status, pure=(np.ldexp(fit.mean[:, -1, :4], columns[:4] - unit),))


_NO_COLUMNS = dict.fromkeys(("offset", "zeros"), "it has no columns")
_BOUND = {"offset": "the constraints are on the coefficients as they are"}
_LEAST_NORM = {"offset": "x has the least norm", "absent": "it takes two rows, with no weights"}
_DIFFERENCES = {"offset": "finite differences cannot tell such a column from a constant"}
_ATOMS = {"offset": "each atom is judged alone"}
_REGRESS = {"adds_ones": True, "centres": True}

FITS = [
    Fit("lstsq", _lstsq()),
    *(Fit("lstsq", _lstsq(method=x), x) for x in ("svd", "pivoted_qr")),
    Fit("lstsq", _lstsq(refine=True), "refined"),
    Fit("lstsq", _wide(), "wide", _LEAST_NORM, takes_groups=False),
    Fit("lstsq", _wide(method="cholesky"), "wide cholesky", _LEAST_NORM, takes_groups=False),
    Fit("lstsq", _wide(refine=True), "wide refined", _LEAST_NORM, takes_groups=False),
    Fit("StreamingLstsq", _stream, takes_groups=False),
    Fit("nnls", _nnls, excused=_BOUND),
    Fit("constrained_lstsq", _constrained(0), "bounds"),
    Fit("constrained_lstsq", _constrained(2), "equalities"),
    Fit("constrained_lstsq", _constrained(1, slack=True), "slack"),
    Fit("constrained_lstsq", _in_order, "inequality"),
    *(
        Fit("robust_lstsq", _robust(x), x, centres=True, tolerance=1e-7)
        for x in ("huber", "bisquare", "l1")
    ),
    Fit("regress", _regress(), **_REGRESS),
    Fit("regress", _regress(0), "own constant", centres=True),
    Fit("regress", _regress(noise="ar1"), "ar1", **_REGRESS),
    *(Fit("regress", _regress(cov_type=x), x, **_REGRESS) for x in ("HC3", "HAC", "cluster")),
    *(
        Fit("glm", _glm(x), x, **_REGRESS, tolerance=1e-9, rows=50)
        for x in ("binomial", "negative_binomial", "gamma")
    ),
    Fit("ridge_cv", _ridge_cv([0.0]), "no ridge", **_REGRESS),
    Fit("ridge_cv", _ridge_cv([1 / 64, 2, 256]), **_REGRESS),
    Fit("rolling_lstsq", _rolling_lstsq),
    Fit("rolling_regress", _rolling_regress(20), **_REGRESS),
    Fit("rolling_regress", _rolling_regress(None, halflife=30), "long", rows=70, **_REGRESS),
    Fit("polyfit", _polyfit, excused={"zeros": "it makes its own columns"}, centres=True),
    Fit("basisfit", _basisfit),
    Fit("curve_fit", _curve_fit(jac=lambda t, *_: list(t)), tolerance=1e-6),
    Fit("curve_fit", _curve_fit(loss="huber"), "huber", _DIFFERENCES, tolerance=1e-5),
    *(Fit(x, _pursuit(x), excused=_ATOMS, takes_groups=False) for x in ("omp", "matching_pursuit")),
    Fit("lsmr", _lsmr, excused={"offset": "it stops by norms"}, tolerance=1e-6, takes_groups=False),
    Fit("fir_fit", _fir_fit, excused=_NO_COLUMNS, takes_groups=False),
    Fit(
        "linear_prediction",
        _linear_prediction,
        excused=_NO_COLUMNS | {"absent": "a value is still a lag of the next rows"},
        takes_groups=False,
    ),
    *(Fit("smooth", _smooth(x), str(x), _NO_COLUMNS, takes_groups=False) for x in (10.0, "gcv")),
    Fit("kalman_smooth", _kalman, excused={"offset": "the prior is on x"}, takes_groups=False),
]

# The public functions that fit nothing.
OTHERS = {
    *("cholesky", "qr", "svd", "solve_triangular", "pinv", "project", "projector"),
    *("cond", "error_bound", "matrix_rank", "options", "set_options"),
}
