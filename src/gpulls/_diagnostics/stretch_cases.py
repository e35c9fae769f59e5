"""Tables for the kernel of windows and groups."""

from typing import Any

import numpy as np

from gpulls._core.arrays import Array, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.options import options
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.records.outputs import allocate
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, engine_of, normal
from gpulls._dispatch import stretches
from gpulls._fits.curves.polyfit import polyfit
from gpulls._fits.regression.answers import PUBLIC, Regression, Setting
from gpulls._fits.regression.fused import kernel_model, kernel_outputs
from gpulls._fits.regression.regress import regress
from gpulls._fits.regression.roots import StoredRoot
from gpulls._fits.rolling.rolling_regress import rolling_regress
from gpulls._intake.grouping.groups import find_groups
from gpulls._kernels.calls import Kernels

_FEWEST = 12  # rows, with which a window is well conditioned
_ORIGIN = 1 << 60  # of a column of whole numbers, which is then counted from one of them


def _marked(found: Answers) -> Answers:
    """NaN becomes a number, as some answers of a problem may be NaN and others not."""
    return {name: np.nan_to_num(to_numpy(x), nan=0.5) for name, x in found.items()}


def _of_regression(found: dict[str, Array], root: Array) -> Answers:
    found, root = {name: to_numpy(x) for name, x in found.items()}, to_numpy(root)
    root = np.where(found["status"][..., None, None] == 0, root, 0)
    return _marked(found | {"root": root @ root.conj().mT})


def _windows(m: int, n: int, span: int, is_timed: bool) -> Case:
    """With weights, gaps and bad data. By time, it has shuffled groups, a decay and a ridge too."""

    def answers(kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
        rng, place = np.random.default_rng(3), kernels.place
        a, y = normal(rng, dtype, m, n - 1)[:1], normal(rng, dtype, m)
        weights, keys, ridge = rng.uniform(0.5, 2, (PROBLEMS, m)), np.zeros(m, int), None
        y[::2, 5], y[3, 20], y[5], more = np.nan, np.inf, np.nan, dict[str, Any]()
        if is_timed:
            keys, ridge = rng.integers(0, 2, m), rng.uniform(0, 2, (1, m))
            more = {"times": np.cumsum(rng.integers(0, 3, m)), "halflife": span / 2, "ridge": ridge}
        with options(backend="portable", device="cpu"):
            how: dict[str, Any] = {
                "weights": weights,
                "nan_policy": "omit",
                "axis": 1,
                "groups": keys,
            }
            fit = rolling_regress(a[0], y, span, min_obs=_FEWEST, **how, **more)
        groups, precision = find_groups(keys), precision_of(y)
        clock = (more["times"][None, groups.order],) if is_timed else ()
        batch = Batch(a, y, weights, ridge, (), True, precision, (PROBLEMS,), 1, clock)
        task = Setting(True, precision, precision.epsilon, precision.epsilon)
        out = allocate(place, (PROBLEMS, m), Regression.fields(precision, m, n))
        roots = allocate(place, (PROBLEMS, m), StoredRoot.fields(precision, (n, n)))
        windows = stretches.Windows(groups, span, more.get("halflife"), _FEWEST)
        engine = engine_of(kernels, batch.tolerances(None))
        written = kernel_outputs(task, out, roots)
        sum(stretches.roll(engine, batch, kernel_model(task, n), windows, written))
        found = {name: getattr(out, name) for name in (*PUBLIC, "sigma")}
        expected = {name: getattr(fit, name) for name in PUBLIC} | {"sigma": fit._sigma}
        return _of_regression(found, roots.root), _of_regression(expected, fit._root)

    return Case("stretches", f"{m}x{n} windows by {'time' if is_timed else 'rows'}", answers)


def _table(rng: np.random.Generator, longest: int) -> tuple[Array, Array, Array]:
    """Shuffled keys, and two columns."""
    sizes = np.append(rng.integers(_FEWEST, 40, PROBLEMS - 1), longest)
    keys = rng.permutation(np.repeat(np.arange(PROBLEMS), sizes))
    return keys, rng.standard_normal(keys.size), rng.standard_normal(keys.size)


def _lines(kernels: Kernels, _: Any) -> tuple[Answers, Answers]:
    """Of a long group too. The column has an origin, and each answer is in two single parts."""
    keys, t, y = _table(np.random.default_rng(4), 5000)
    with options(backend="portable", device="cpu"):
        fit = regress(whole := _ORIGIN + np.round(8 * t).astype(np.int64), y, groups=keys)
    a = (whole - _ORIGIN)[:, None] - (sum(map(int, fit._model.origins[0])) - _ORIGIN)
    batch = Batch(a[None], y[None], None, None, (), False, DOUBLE, (1,), 1)
    single, place = DOUBLE._replace(double=False), kernels.place
    task = Setting(True, single, DOUBLE.epsilon, DOUBLE.epsilon, fit._model.offsets)
    out = allocate(place, (1, PROBLEMS), Regression.fields(single, 0, 2))
    roots = allocate(place, (1, PROBLEMS), StoredRoot.fields(single, (2, 2)))
    written = kernel_outputs(task, out, roots) | {"level": place.xp.empty((1, PROBLEMS))}
    engine = engine_of(kernels, batch.tolerances(None))
    stretches.fit_groups(engine, batch, kernel_model(task, 2), find_groups(keys), written)
    coef, root = (
        to_numpy(x).astype(float) + to_numpy(rest) for x, rest in ((out.coef, out.remainder), roots)
    )
    found = {"slope": coef[..., 1], "level": written["level"], "status": out.status}
    expected = {"slope": fit.coef[:, 1], "level": fit._level, "status": fit.status}
    return _of_regression(found, root), _of_regression(expected, fit._root)


def _parabolas(kernels: Kernels, _: Any) -> tuple[Answers, Answers]:
    (keys, t, y), place = _table(np.random.default_rng(5), 300), kernels.place
    with options(backend="portable", device="cpu"):
        fit = polyfit(t, y, 2, groups=keys)
    expected = {name: getattr(fit, name) for name in ("rss", "rank", "n_obs", "status")}
    expected |= {
        "coef": fit._scaled,
        "least": fit._frame.centre - fit._frame.radius,
        "most": fit._frame.centre + fit._frame.radius,
    }
    found = {name: place.xp.empty((1, *x.shape), dtype=x.dtype) for name, x in expected.items()}
    batch = Batch(t[None, :, None], y[None], None, None, (), False, DOUBLE, (1,), 1)
    engine = engine_of(kernels, batch.tolerances(None))
    model = stretches.StretchModel(stretches.POWERS, 3)
    stretches.fit_groups(engine, batch, model, find_groups(keys), found)
    return found, expected


STRETCH_CASES = (
    _windows(150, 3, 70, is_timed=False),
    _windows(90, 2, 60, is_timed=True),
    Case("stretches", "groups, a line", _lines, own_types=("float64",)),
    Case("stretches", "groups, powers", _parabolas, own_types=("float64",)),
)
