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
from gpulls._core.records.outputs import Field, Record, Values, allocate, fields_of
from gpulls._diagnostics.comparison import PROBLEMS, Answers, Case, engine_of, normal
from gpulls._dispatch.attempts import try_kernel
from gpulls._dispatch.engine import Engine
from gpulls._fits.curves.polyfit import polyfit
from gpulls._fits.curves.scaled_basis import POLYNOMIALS, Fitter
from gpulls._fits.regression.answers import PUBLIC, Regression, Setting
from gpulls._fits.regression.fused import Fused
from gpulls._fits.regression.regress import regress
from gpulls._intake.problems import batch_from_arguments
from gpulls._intake.reading.scales import NUMBERS
from gpulls._kernels.calls import Kernels
from gpulls._linalg.conditioning import error_bound
from gpulls._linalg.derivatives import augmented, plain
from gpulls._linalg.lstsq import lstsq
from gpulls._linalg.subspaces import project
from gpulls._portable.elementary import adjoint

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
        batch = batch_from_arguments(a, b, **given)[0]
        with options(backend="portable", progress=False):
            return run(engine_of(kernels, batch.tolerances(None)), batch, given | {"device": "cpu"})

    return Case(kernel, f"{m}x{n}" + " weighted" * weighted, answers)


def _room(engine: Engine, fields: Record) -> Record:
    return allocate(engine.place, (PROBLEMS,), fields)


def _bare(
    engine: Engine, kernel: str, batch: Batch, field: Field, expected: Array, **settings: float
) -> tuple[Answers, Answers]:
    """The found and the expected answers, for a function that gives no status."""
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
    fused = Fused(
        Setting(intercept, precision, precision.epsilon, precision.epsilon), batch.n + intercept
    )
    out = _room(engine, Regression.fields(precision, batch.m, fused.p))
    fused.attempt(engine, batch, out, root := fused.roots(engine, batch).root)
    root = out.sigma[:, None, None] * root
    cov = root @ adjoint(engine.place.xp, root)
    return out._asdict() | {"cov": cov}, {name: getattr(fit, name) for name in (*PUBLIC, "cov")}


def _polyfit(engine: Engine, batch: Batch, given: dict[str, Any]) -> tuple[Answers, Answers]:
    t, out = batch.a[:, :, 0], _room(engine, fields_of(POLYNOMIALS, batch.precision, n=batch.n))
    fit = polyfit(t, batch.b, batch.n - 1, axis=1, **given)
    Fitter(NUMBERS, False).by_kernel(engine, batch._replace(factors=(t,)), out)
    expected = out._make([*(getattr(fit, x) for x in out._fields[:5]), fit._scaled, *fit._frame])
    return out._asdict(), expected._asdict()


def _ridge_and_vectors(batch: Batch) -> tuple[Array | None, Array]:
    """A ridge for a batch that has weights, and n numbers for each problem."""
    ridge = None if batch.weights is None else np.abs(batch.a[:, 0, 0])
    return ridge, batch.a[:, 1, :] / batch.m


def _augmented(engine: Engine, batch: Batch, _: dict[str, Any]) -> tuple[Answers, Answers]:
    b, (ridge, c) = np.nan_to_num(batch.b, posinf=0), _ridge_and_vectors(batch)
    weights = None if batch.weights is None else np.abs(batch.weights) + (batch.weights[:, :1] == 0)
    settings: Any = {"epsilon": batch.precision.epsilon, "rcond": None, "device": "cpu"}
    expected = augmented.solve_augmented(batch.a, b, c, weights, ridge, **settings)
    x, r = _room(engine, augmented.Augmented.fields(batch.precision, batch.m, batch.n))[:2]
    batch = batch._replace(b=b, weights=weights, ridge=ridge)
    found = _with_status(engine, "augmented", batch, {"c": c, "x": x, "r": r})
    return found, {"x": expected.x, "r": expected.r, "status": np.zeros(PROBLEMS, np.int8)}


def _with_status(engine: Engine, kernel: str, batch: Batch, arrays: Answers) -> Answers:
    arrays = arrays | {"status": engine.place.xp.empty(PROBLEMS, dtype=np.int8)}
    try_kernel(engine, kernel, batch, arrays)
    return arrays


def _gradient(engine: Engine, batch: Batch, given: dict[str, Any]) -> tuple[Answers, Answers]:
    """The gradients of Re(cᴴ·x) + rss / 2, by the formulas in the kernel's header."""
    a, b, (ridge, c) = batch.a, batch.b, _ridge_and_vectors(batch)
    fit = lstsq(a, b, ridge=ridge, **given)
    solved = (fit.status == 0)[:, None]
    known = solved & np.isfinite(b)
    weights = known * np.ones_like(b.real) * given.get("weights", 1)
    x, r = solved * np.nan_to_num(fit.x), np.where(known, b - (a @ fit.x[:, :, None])[..., 0], 0)
    settings: Any = {"epsilon": batch.precision.epsilon, "rcond": None, "device": "cpu"}
    seed = solved * (c if ridge is None else c - ridge[:, None] * x)
    z, minus_az = augmented.solve_augmented(a, None, seed, weights, ridge, **settings)[:2]
    u, left = weights * (r - minus_az), (weights * r)[:, :, None] * z.conj()[:, None, :]
    expected = plain.Gradients(
        left - u[:, :, None] * x.conj()[:, None, :],
        u,
        (r.conj() * (r / 2 - minus_az)).real,
        -np.vecdot(z, x).real,
    )
    # Each problem stands for the second of two right-hand sides. The first has no gradient.
    fields = plain.Gradients.fields(batch.precision, batch.m, batch.n, 2, expected._fields)
    known = (
        (b, b),
        (0 * c, c),
        (fit.status,) * 2,
        (0 * fit.n_obs, 0 * fit.n_obs + 0.5),
        (fit.x,) * 2,
    )
    out = _room(engine, fields)
    batch = batch._replace(ridge=ridge, factors=tuple(np.stack(x, axis=1) for x in known))
    arrays = plain.kernel_arrays(engine, batch, out)
    wanted = expected._asdict() | {"status": np.zeros(PROBLEMS, np.int8)}
    if ridge is not None:  # it finds x itself, as it does for a wide matrix
        wanted["own_x"] = np.stack([x, x], axis=1)
        arrays |= {"x": None, "own_x": engine.place.xp.empty(wanted["own_x"].shape, dtype=x.dtype)}
    found = _with_status(engine, "lstsq_gradient", batch, arrays)
    return found | out._replace(b=out.b[:, 1])._asdict(), wanted


FIT_CASES = (
    _case("condition", 70, 6, _condition),
    _case("condition", 12, 3, _condition),
    _case("project", 40, 6, _project),
    _case("project", 8, 2, _project),
    _case("augmented", 70, 6, _augmented),
    _case("augmented", 8, 3, _augmented),
    _case("lstsq_gradient", 8, 3, _gradient),
    _case("lstsq_gradient", 70, 6, _gradient),
    _case("regress", 70, 9, _regress),
    _case("regress", 12, 2, _regress),
    _case("polyfit", 200, 3, _polyfit),
    _case("polyfit", 30, 2, _polyfit)._replace(is_extra=True),
)
