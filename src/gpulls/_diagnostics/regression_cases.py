"""Batches for the kernels of `regress`, beyond its plain case. Each has some bad data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import allocate
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, engine_of, normal
from gpulls._dispatch.engine import Engine
from gpulls._fits.regression import noise, sandwich
from gpulls._fits.regression.answers import PUBLIC, Regression, Setting
from gpulls._fits.regression.fused import Fused
from gpulls._fits.regression.inference import infer
from gpulls._fits.regression.robust import Errors
from gpulls._fits.regression.table import Loaded, Table
from gpulls._intake.problems import batch_from_arguments
from gpulls._kernels.calls import Kernels
from gpulls._portable.elementary import adjoint

_ROWS, _COLUMNS = 70, 3
_Run = Callable[[Engine, Engine, Batch, Setting], tuple[Answers, Answers]]


def _case(kernel: str, label: str, dtype: str, run: _Run) -> Case:
    def answers(kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
        rng = np.random.default_rng(_ROWS)
        a, b = normal(rng, dtype, _ROWS, _COLUMNS), normal(rng, dtype, _ROWS)
        weights = rng.uniform(0.5, 2, b.shape)
        b[3, 0], b[5, -1], weights[:, 1], weights[7, 0], weights[9] = np.inf, np.nan, 0, -1, 0
        batch = batch_from_arguments(a, b, weights, nan_policy="omit")[0]
        limits, task = (
            batch.tolerances(None),
            Setting(True, batch.precision, DOUBLE.epsilon, DOUBLE.epsilon),
        )
        return run(engine_of(kernels, limits), engine_of(None, limits), batch, task)

    return Case(kernel, f"{_ROWS}x{_COLUMNS} {label}", answers, own_types=(dtype,))


def _fitted(
    engine: Engine, portable: Engine, batch: Batch, task: Setting, names: tuple[str, ...]
) -> tuple[Answers, Answers]:
    """With −1 for NaN, which only some coefficients of a problem may have as their errors."""
    fused = Fused(task, batch.n + 1)
    out = allocate(engine.place, batch.grid, Regression.fields(batch.precision, batch.m, fused.p))
    fused.attempt(engine, batch, out, fused.roots(engine, batch).root)
    pairs = (engine.place.xp, out), (np, infer(portable, batch, task)[0])
    found, expected = (
        {name: xp.where((x := getattr(own, name)) != x, -1, x) for name in names}
        for xp, own in pairs
    )
    return found, expected


def _ridge(
    engine: Engine, portable: Engine, batch: Batch, task: Setting
) -> tuple[Answers, Answers]:
    return _fitted(engine, portable, batch._replace(ridge=np.arange(float(PROBLEMS))), task, PUBLIC)


def _dependent(
    engine: Engine, portable: Engine, batch: Batch, task: Setting
) -> tuple[Answers, Answers]:
    """Some columns are dependent, some fits are exact, and the first column has an origin."""
    a, b = batch.a, batch.b
    a[10::3, :, 2], a[11::6, :, 1], b[12::4], b[14] = a[10::3, :, 1], 0, 2 + a[12::4, :, 0], 5
    names = "coef", "stderr", "r2", "dof", "rank", "status", "negligible", "level"
    task = task._replace(offsets=(3.0, 0.0, 0.0))
    found, expected = _fitted(engine, portable, batch, task, (*names, "blur"))
    for each in (found, expected):  # which need not be blank where a problem has failed
        each["blur"] = each["blur"] * (each["status"] < 2)
    return found, expected


def _sandwich(errors: Errors) -> _Run:
    def run(
        engine: Engine, portable: Engine, batch: Batch, task: Setting
    ) -> tuple[Answers, Answers]:
        fit, root = infer(portable, batch, task)
        clusters = [np.arange(_ROWS)[None] % 9] * (errors.kind == "cluster")
        both = []
        for own in (engine, portable):
            place, found = own.place, Regression._make(map(own.place.put, fit))
            scored = sandwich.Scored(batch.load(place), clusters, found, place.put(root), None)
            middle, is_left = sandwich.by_kernel(own, errors, scored) or (
                sandwich.by_portable_code(own, errors, scored),
                np.zeros(PROBLEMS, bool),
            )
            is_solved = (found.status == 0)[:, :, None, None]
            square = place.xp.where(is_solved, middle.plus @ adjoint(place.xp, middle.plus), np.nan)
            both.append({"middle": square, "dof": middle.dof, "is_left": is_left})
            if not batch.precision.complex:  # where the kernel takes a bound for each size
                both[-1]["floor"] = middle.floor / DOUBLE.epsilon
        return both[0], both[1]

    return run


def _autoregress(engine: Engine, _: Engine, batch: Batch, task: Setting) -> tuple[Answers, Answers]:
    """A digest has the products of the whitened columns."""
    y, weights = np.cumsum(batch.a[:, :, 0], axis=1), 1 + np.abs(batch.b[:1])
    y[3, 0], y[4], a = np.nan, 0, batch.a[:1].mT
    rows = Loaded(a[:, :0], a, y[:, None, :], weights)
    found = noise.shortened(engine, Loaded._make(map(engine.place.put, rows)), task, DOUBLE.epsilon)
    assert found is not None
    table = Table.of(np, rows, PROBLEMS)
    x = table.columns * np.sqrt(weights)
    e = x[:, -1:] - x[:, -1:] @ np.linalg.pinv(x[0, :-1]) @ x[0, :-1]
    rho = np.nan_to_num(noise.autocorrelation(np, e, None)[:, 0])
    x, own = (
        noise.by_autoregression(np, table, rho).columns,
        engine.place.xp.concat([found.design, found.target[:, None]], axis=1),
    )
    both = ({"design": z[:, :-1] @ z[:, :-1].mT, "target": z @ z[:, -1:].mT} for z in (own, x))
    expected = {"rho": rho, "status": np.zeros(PROBLEMS, np.int8)}
    return found._asdict() | next(both), expected | next(both)


REGRESSION_CASES = (
    _case("autoregress", "weighted", "float64", _autoregress),
    _case("regress", "ridge", "complex128", _ridge),
    _case("regress", "dependent, exact", "float64", _dependent),
    _case("sandwich", "clusters", "float64", _sandwich(Errors("cluster"))),
    _case("sandwich", "HC3", "float64", _sandwich(Errors("HC3"))),
    _case("sandwich", "HAC", "complex128", _sandwich(Errors("HAC"))),
)
