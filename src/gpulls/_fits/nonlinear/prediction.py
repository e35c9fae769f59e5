"""The fitted curves at new points, and their limits."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Field, Record, Values
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fits.curves.common import shaped_for
from gpulls._fits.nonlinear.derivatives import Stencil, differences
from gpulls._fits.nonlinear.model import Callee, MixesError, ModelInputs
from gpulls._fits.nonlinear.points import Form, as_whole, mesh_of, split
from gpulls._fits.nonlinear.routes import routed
from gpulls._fits.nonlinear.watch import watching
from gpulls._intake.reading.scales import Contents
from gpulls._intake.series import take_new_points
from gpulls._pipeline.chunk import coordinates
from gpulls._pipeline.iterate import narrowed
from gpulls._portable.elementary import Subset, keep, nonzero_or_one, real
from gpulls._portable.statistics.student import critical_values

_COPIES = 12  # of its values, that a model is taken to hold at once


@dataclass(frozen=True)
class Prediction:
    form: Form
    level: float | None = None  # for limits
    adds_noise: bool = False


def arranged(fit: Any, t: Any) -> tuple[Any, Form]:
    """Flat coordinates, and their form. A mesh may have another size than that of the fit."""
    form = fit._form
    if form.whole:
        return np.arange(_length_for(fit, form := as_whole(t, form))), form
    if form.stacked is not None and not isinstance(t, tuple) and (mesh := mesh_of(t, form.stacked)):
        return split(t, form.stacked, mesh), form._replace(mesh=mesh if mesh[1:] else ())
    if form.mesh and (mesh := mesh_of(t, None)) and len(mesh) == len(form.mesh):
        return split(t, None, mesh), form._replace(mesh=mesh)
    return t, form._replace(mesh=())


def _length_for(fit: Any, form: Form) -> int:
    """How many values the model gives for a `t` that only it can read."""
    fit = fit._bare.compute()
    columns = [to_numpy(x) for x in (fit.params, fit._constants) if x is not None]
    rows = np.moveaxis(np.concatenate(columns, fit._axis, dtype=float), fit._axis, -1)
    rows = rows.reshape(-1, rows.shape[-1])
    row = next(iter(rows[np.isfinite(rows).all(axis=1)]), np.ones(rows.shape[1]))
    with np.errstate(all="ignore"):
        return int(np.size(fit._binding.bound(fit._f)(form.for_each(())(0), *row)))


def unflattened(fit: Any, x: Any, form: Form) -> Any:
    """For a fit of images, the values take the shape of the mesh."""
    if not (form.is_image and form.mesh):
        return x
    return namespace(x).reshape(x, (*x.shape[: fit._axis], *form.mesh, *x.shape[fit._axis + 1 :]))


def predicted(
    fit: Any, points: tuple[Contents, ...], options: Prediction, device: str | None
) -> Array:
    points, is_complex = tuple(point.filled() for point in points), fit._kind == "complex"
    axis, precision = fit._axis, precision_of(fit.params) | Precision(False, is_complex)

    def fields(_: Precision, m: int, __: int) -> Record:
        field = Field((m,), precision)
        return _Band(field, field) if options.level else Values(field)

    x = fit.params if fit._wide is None else fit._wide
    batch, outputs = take_new_points(points, x, axis, fields)
    vectors = {"constants": fit._constants, "nudges": fit._nudges if options.level else None}
    known = {name: move_axis(x, axis, x.ndim - 1) for name, x in vectors.items() if x is not None}
    if options.level:
        cov = fit.cov if fit._wide_cov is None else fit._wide_cov
        known |= {"cov": cov, "sigma": fit._sigma, "dof": fit._dof}
    factors = (*batch.factors, *map(outputs.in_order, known.values()))
    scales = [point.scale for point in points]

    def compute(engine: Engine, part: Batch, _: Box) -> tuple[Array, ...]:
        place, xp, m = engine.place, engine.place.xp, part.m

        def each(x: Array) -> Array:
            found = real(xp, part.load_each(place, x))
            return xp.reshape(found, (math.prod(part.grid), *x.shape[len(part.grid) :]))

        x, own = each(part.b), dict(zip(known, map(each, part.factors[len(scales) :]), strict=True))
        blank = xp.full(
            (x.shape[0], m * (1 + is_complex)), math.nan, dtype=x.dtype, device=place.device
        )
        found = [blank] * len(outputs.fields)
        if m and (some := Subset(xp, xp.all(xp.isfinite(x), axis=1))):
            inputs = ModelInputs(coordinates(engine, part, scales), own.pop("constants", None))
            inputs, x = narrowed((inputs, x), some.indices, x.shape[0])
            model = Callee("f", fit._f, fit._binding, options.form, place, is_complex)
            rest = {name: some.take(y) for name, y in own.items()}
            if curves := _curves(model, inputs, x, options, fit._kind == "counts", rest):
                found = [some.put(blank, y) for y in curves]
        if is_complex:
            found = [xp.astype(y, xp.complex128) for y in found]
            found = [y[:, :m] + 1j * y[:, m:] for y in found]
        return tuple(place.put(y, precision) for y in found)

    cutter = by_problems(8 * (_COPIES + 4 * batch.n * bool(options.level)) * (batch.m + batch.n))
    wide = batch._replace(precision=batch.precision | DOUBLE, factors=factors).apart()
    with watching(is_outermost=False):
        found = run(wide, outputs, device, EXACT, compute, cutter)
    with outputs.home.activate():
        shaped = [shaped_for(points, x, axis) for x in found]
        return outputs.home.xp.stack(shaped, axis=-1) if options.level else shaped[0]


class _Band(NamedTuple):
    lower: Array
    upper: Array


def _curves(
    model: Callee,
    inputs: ModelInputs,
    x: Array,
    options: Prediction,
    are_counts: bool,
    known: dict[str, Array],
) -> tuple[Array, ...]:
    """The values, or their two limits; or none if the model fails for every series."""
    if not (found := routed(model, inputs, x)):
        return ()

    def by(model: Callee) -> tuple[Array, ...]:
        values = model.values(inputs, x, checks_all=True)
        if options.level is None:
            return (values,)
        xp, errors = model.place.xp, _errors(model, inputs, x, known["nudges"], known["cov"])
        if options.adds_noise:
            noise = xp.sqrt(xp.abs(values)) if are_counts else known["sigma"][:, None]
            errors = xp.hypot(errors, noise)
        half = errors * critical_values(xp, options.level, known["dof"])[:, None]
        lower = values - half
        return xp.where(lower < 0, 0.0, lower) if are_counts else lower, values + half

    try:
        return by(found)
    except MixesError:
        return by(found._replace(way="loop"))


def _errors(model: Callee, inputs: ModelInputs, x: Array, nudges: Array, cov: Array) -> Array:
    """√(gᵀ·cov·g) for the gradient g of each value."""
    xp, at = model.place.xp, Stencil(x + nudges / 2, x + nudges)
    columns = xp.permute_dims(differences(model, inputs, x, at)[1], (1, 0, 2))
    slopes = columns / nonzero_or_one(xp, at.first - x)[:, :, None]
    variances = xp.sum(slopes * (keep(xp, is_known := xp.isfinite(cov), cov) @ slopes), axis=1)
    is_open = xp.any(~xp.any(is_known, axis=2)[:, :, None] & (slopes != 0), axis=1)
    return xp.where(is_open, math.nan, xp.sqrt(xp.abs(variances)))
