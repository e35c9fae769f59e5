"""Batches for the kernels that take the plain problems of a public function.

Each has bad data among it, which the kernel classifies. It has nothing that the kernel would leave,
as other code would then cover for it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.options import options
from gpulls._core.records.outputs import Field, Record, Values, allocate
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, engine_of, normal
from gpulls._dispatch.attempts import try_kernel
from gpulls._dispatch.engine import Engine
from gpulls._fitting.polyfit import polyfit
from gpulls._fitting.regression.fused import Fused
from gpulls._fitting.regression.inference import Regression, Task
from gpulls._fitting.regression.regress import regress
from gpulls._fitting.scaled_basis import Fitter, Polynomials
from gpulls._intake.problems import take_in
from gpulls._intake.reading.scales import NUMBERS
from gpulls._kernels.calls import Kernels
from gpulls._linalg.conditioning import error_bound
from gpulls._linalg.subspaces import project

_PERTURBATION = 1e-3


def _case(kernel: str, m: int, n: int, run: Callable[..., tuple[Answers, Answers]]) -> Case:
    """The longer ones have weights and gaps."""
    weighted = m > 32 and kernel != "project"

    def answers(kernels: Kernels, dtype: Any) -> tuple[Answers, Answers]:
        rng = np.random.default_rng(m)
        a, b = normal(rng, dtype, m, n).astype(dtype), normal(rng, dtype, m).astype(dtype)
        b[3, 0], b[5, -1] = np.inf, np.nan
        weights = rng.uniform(0.5, 2, b.shape).astype(b.real.dtype)
        weights[:, 1], weights[7, 0], weights[9] = 0, -1, 0
        given: dict[str, Any] = {"weights": weights, "nan_policy": "omit"} if weighted else {}
        batch = take_in(a, b, **given)[0]
        with options(backend="portable", progress=False):
            return run(engine_of(kernels, batch.tolerances(None)), batch, given | {"device": "cpu"})

    return Case(kernel, f"{m}x{n}" + " weighted" * weighted, answers)


def _room(engine: Engine, fields: Record) -> Record:
    return allocate(engine.place, (PROBLEMS,), fields)


def _bare(
    engine: Engine, kernel: str, batch: Batch, field: Field, expected: Array, **settings: float
) -> tuple[Answers, Answers]:
    """For a function that gives no status."""
    status = engine.place.xp.empty(PROBLEMS, dtype=np.int8)
    x = _room(engine, Values(field)).x
    try_kernel(engine, kernel, batch, {"x": x, "status": status}, **settings)
    failed = np.isnan(expected).reshape(PROBLEMS, -1).any(axis=1)
    return {"x": x, "failed": status != 0}, {"x": expected, "failed": failed}


def _condition(engine: Engine, batch: Batch, given: dict[str, Any]) -> tuple[Answers, Answers]:
    expected = error_bound(batch.a, batch.b, perturbation=_PERTURBATION, **given)
    field = Field((), batch.precision.real)
    return _bare(
        engine, "condition", batch, field, expected, bounds=True, perturbation=_PERTURBATION
    )


def _project(engine: Engine, batch: Batch, given: dict[str, Any]) -> tuple[Answers, Answers]:
    expected = project(batch.a, batch.b, onto="left_null", **given)
    return _bare(
        engine, "project", batch, Field((batch.m,), batch.precision), expected, complement=True
    )


def _regress(engine: Engine, batch: Batch, given: dict[str, Any]) -> tuple[Answers, Answers]:
    intercept, precision = batch.weights is not None, batch.precision
    fit = regress(batch.a, batch.b, intercept=intercept, **given)
    fused = Fused(Task(intercept, precision, precision.epsilon), batch.n + intercept)
    out = _room(engine, Regression.fields(precision, batch.m, fused.p))
    fused.attempt(engine, batch, out, correlation := fused.correlations(engine, batch))
    cov = out.stderr[:, :, None] * correlation * out.stderr[:, None, :]
    return out._asdict() | {"cov": cov}, {
        name: getattr(fit, name) for name in (*out._fields[:-2], "cov")
    }


def _polyfit(engine: Engine, batch: Batch, given: dict[str, Any]) -> tuple[Answers, Answers]:
    t, out = batch.a[:, :, 0], _room(engine, Polynomials.fields(batch.precision, batch.m, batch.n))
    fit = polyfit(t, batch.b, batch.n - 1, axis=1, **given)
    Fitter(NUMBERS, False, "omit").by_kernel(engine, batch._replace(factors=(t,)), out)
    expected = Polynomials._make(
        [*(getattr(fit, x) for x in out._fields[:5]), fit._scaled, *fit._frame]
    )
    return out._asdict(), expected._asdict()


FIT_CASES = (
    _case("condition", 70, 6, _condition),
    _case("condition", 12, 3, _condition),
    _case("project", 40, 6, _project),
    _case("project", 8, 2, _project),
    _case("regress", 70, 9, _regress),
    _case("regress", 12, 2, _regress),
    _case("polyfit", 200, 3, _polyfit),
    _case("polyfit", 30, 2, _polyfit)._replace(is_extra=True),
)
