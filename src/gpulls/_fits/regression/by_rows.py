"""Runs the regressions that need their rows for more than one fold, in double precision: those with
controls, fixed effects or noise, with robust errors, or with residuals."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, move_axis, patch, to_numpy, tracks_gradient
from gpulls._core.batch import Batch
from gpulls._core.chunks import Index
from gpulls._core.devices import HOST
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import Tolerances
from gpulls._core.records.outputs import Field, Outputs, Values
from gpulls._core.shapes import Shape
from gpulls._dispatch.cuts import by_shared_work, own_entries
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, Cut, walk
from gpulls._fits.regression import designs, sandwich, scan
from gpulls._fits.regression.answers import Regression, Setting, with_level
from gpulls._fits.regression.designs import Answers, Design, Wanted
from gpulls._fits.regression.robust import Errors, with_errors
from gpulls._fits.regression.roots import RootOutputs, intercept_at_zero
from gpulls._fits.regression.spread import Spread
from gpulls._fits.regression.table import by_matrix
from gpulls._intake.gaps import gaps_differ
from gpulls._pipeline.fit import Found, Problems


class Regressing(NamedTuple):
    setting: Setting
    p: int
    errors: Errors
    design: Design
    clusters: Sequence[Array]
    wanted: Wanted

    @property
    def arrays(self) -> tuple[Array, ...]:
        """Those that are cut with the batch, as its factors."""
        given = self.design.controls, self.design.covariance, *self.design.absorb, *self.clusters
        return tuple(x for x in given if x is not None)

    def on(self, arrays: Sequence[Array]) -> "Regressing":
        own, design = iter(arrays), self.design
        controls, covariance = (
            x if x is None else next(own) for x in (design.controls, design.covariance)
        )
        absorb = [next(own) for _ in design.absorb]
        design = design._replace(controls=controls, covariance=covariance, absorb=absorb)
        return self._replace(design=design, clusters=list(own))


def run_by_rows(problems: Problems, task: Regressing, limits: Tolerances) -> Found:
    batch, design = problems.batch, task.design
    batch = batch._replace(precision=batch.precision | DOUBLE, factors=task.arrays)
    if any(set(x.shape[batch.matrix_axes : len(batch.grid)]) - {1} for x in batch.factors):
        batch = batch.apart()
    if design.covariance is not None and not own_entries(batch, design.covariance):
        task = task._replace(design=design._replace(factored={}))
    work = _Work(batch, problems.outputs, task)
    found = work.roots.beside(problems.on(batch).run(limits, work.steps))
    return found | work.more_found()


def _has_own_factors(batch: Batch, design: Design) -> bool:
    """Whether each matrix must factor a covariance, as that or its gaps are its own."""
    if design.covariance is None or design.factored is None:
        return design.covariance is not None
    axes = tuple(range(len(batch.grid)))
    masks = batch.masks if batch.weights is None else (*batch.masks, batch.weights == 0)
    arrays = (x for x in (batch.a, batch.b, design.controls) if x is not None)
    return any(gaps_differ(batch._replace(b=x, masks=masks), axes) for x in arrays)


class _Work:
    def __init__(self, batch: Batch, outputs: Outputs, task: Regressing) -> None:
        self._task = task
        self._tracks_gradient = batch.tracks_gradient or any(map(tracks_gradient, batch.factors))
        precision, design = task.setting.precision, task.design
        self._setting = task.setting.in_double()._replace(is_robust=task.errors.is_robust)
        width = task.wanted.width or task.p + design.has_controls
        self.roots = RootOutputs(
            batch.apart() if design.is_autoregressive else batch, outputs, task.p, width
        )
        fields = task.errors.fields(precision, width, len(task.clusters))
        self._middles = outputs.more_on_grid(batch.grid, fields) if task.errors.is_robust else None
        asked: dict[str, Shape] = {"residuals": (batch.m,)} if task.wanted.residuals else {}
        asked |= {"rho": ()} if design.is_autoregressive else {}
        self._asked = {
            name: outputs.more(Values(Field(core, precision))) for name, core in asked.items()
        }
        self._outputs, self._has_own_factors = outputs, _has_own_factors(batch, design)

    def more_found(self) -> Found:
        found = {name: x.result().x for name, x in self._asked.items()}
        if (residuals := found.get("residuals")) is not None:
            found["residuals"] = move_axis(residuals, residuals.ndim - 1, self._outputs.axis)
        if self._middles is None:
            return found
        plus, minus, blind, floor, dof = self._middles.result()
        found |= {name: x for name, x in (("minus", minus), ("blind", blind)) if x.shape[-1]}
        return found | {
            "middle" if self._tracks_gradient else "plus": plus,
            "floor": floor,
            "test_dof": dof,
        }

    def steps(self, engine: Engine, batch: Batch, box: Box) -> Iterator[int]:
        _, p, errors, design, _, wanted = self._task
        is_plain = not (design.absorb or design.has_noise or errors.is_robust or wanted.residuals)
        if is_plain and scan.applies(engine, batch, design.controls):
            how = by_shared_work(8 * (p + 2) ** 2, 12 + 4 * p)(engine, batch, box.outputs)
            return walk(how, batch, box, self._scan)
        if designs.may_shorten(engine, batch, design, self._setting, wanted):
            return walk(self._cut(engine, batch, is_short=True), batch, box, self._by_digests)
        return walk(self._cut(engine, batch), batch, box, self._compute)

    def _by_digests(self, engine: Engine, part: Batch, box: Box) -> Regression | Iterator[int]:
        design, plain = self._task.on(part.factors).design, part._replace(factors=()).apart()
        if not (
            found := designs.by_digests(engine, plain, design, self._setting, self._task.wanted)
        ):
            return walk(
                self._cut(engine, part)._replace(is_threaded=False), part, box, self._compute
            )
        return self._written(engine, part, box, self._mended(engine, part.apart(), *found))

    def _cut(self, engine: Engine, batch: Batch, is_short: bool = False) -> Cut:
        (_, p, errors, design, _, wanted), m = self._task, batch.m
        q = 0 if design.controls is None else design.controls.shape[-1]
        order, width = p + q + 2, wanted.width or p + 2
        matrix, each = 10 * order * width, 4 * m + 10 * order + 40
        arrays = batch.a, batch.weights, *batch.masks, *batch.factors
        is_own = any(own_entries(batch, x) for x in arrays) or (batch.omit_nan and batch.k == 1)
        copies = 2 + 3 * (design.has_controls or design.has_noise) + 2 * len(design.absorb)
        matrix += m * order * copies * (is_own or design.has_controls)
        matrix += 4 * m * m * self._has_own_factors
        each += copies * m * design.has_controls + 6 * width**2 * errors.is_robust
        if is_short:
            each = 3 * order**2 + m * (1 + 2 * wanted.residuals)
        elif design.is_autoregressive:
            each += m * order * copies
        how = by_shared_work(matrix, each)(engine, batch, self._outputs)
        return how._replace(is_threaded=design.covariance is None)  # which is work for BLAS

    def _scan(self, engine: Engine, part: Batch, box: Box) -> Regression | Iterator[int]:
        controls, plain = part.factors[0], part._replace(factors=())
        if not (scanned := scan.scanned(engine, plain, controls, self._setting.intercept)):
            return walk(self._cut(engine, part), part, box, self._compute)
        answers = designs.of_partialled(engine, plain, scanned[0], self._setting)
        return self._written(engine, part, box, self._mended(engine, part, answers, ~scanned[1]))

    def _mended(self, engine: Engine, part: Batch, answers: Answers, is_left: Array) -> Answers:
        """With the answers of the careful code for the matrices that are left."""

        def arrays(own: Answers) -> tuple[Array, ...]:
            every = *own.found[:-1], own.root, own.rho, own.residuals  # all but the remainder
            return tuple(x for x in every if x is not None)

        if not (left := np.flatnonzero(to_numpy(is_left))).size:
            return answers
        answers = answers._replace(found=answers.found._replace(n_obs=answers.found.n_obs.copy()))
        most = max(self._cut(engine, part).most() // part.k, 1)
        for some in np.split(left, range(most, left.size, most)):
            again = self._fit(engine, part.gather(some, engine.place))
            patch(arrays(answers), engine.place.put(some), arrays(again))
        return answers

    def _fit(self, engine: Engine, part: Batch) -> Answers:
        design = self._task.on(part.factors).design
        return designs.fit(
            engine, part._replace(factors=()), design, self._setting, self._task.wanted
        )

    def _compute(self, engine: Engine, part: Batch, box: Box) -> Regression:
        return self._written(engine, part, box, self._fit(engine, part))

    def _written(self, engine: Engine, part: Batch, box: Box, answers: Answers) -> Regression:
        place, xp = engine.place, engine.place.xp
        part = part.apart() if self._task.design.is_autoregressive else part
        found, asked = answers.found, {"residuals": answers.residuals}
        if self._middles:
            found = self._with_errors(engine, part, box.where, answers)
        if answers.rho is not None:
            asked["rho"] = xp.where(found.rank >= 0, answers.rho[:, None], math.nan)
        for name, outputs in self._asked.items():
            outputs.write(box.where, (place.put(asked[name], self._task.setting.precision),))
        self.roots.write(box.where, part, answers.root[:, int(self._task.design.has_controls) :, :])
        return found.rounded(xp, self._task.setting.precision)

    def _with_errors(
        self, engine: Engine, part: Batch, where: Index, answers: Answers
    ) -> Regression:
        assert self._middles is not None
        place, xp, task = engine.place, engine.place.xp, self._task
        own, marker = answers.own, int(task.design.has_controls)
        spread = Spread(answers.root[:, None, ...], xp.max(own.rank, axis=1)[:, None], own.sigma)
        shift = place.put(intercept_at_zero(task.setting.offsets)) if task.setting.offsets else None
        own = own._replace(coef=with_level(xp, own.coef, None if shift is None else own.level))
        clusters = [by_matrix(HOST, part, x) for x in task.on(part.factors).clusters]
        rows, leverage = answers.batch._replace(factors=()), answers.leverage
        if marker:
            clusters = [np.pad(x, ((0, 0), (0, 1)), constant_values=-1) for x in clusters]
            # What was taken out counts in the rank, and the marker's row in nothing.
            taken = xp.astype(answers.found.n_obs - own.n_obs, own.rank.dtype)
            own = own._replace(n_obs=answers.found.n_obs, rank=own.rank + taken)
            if leverage is not None:
                leverage = xp.concat([leverage, xp.full_like(leverage[:, :1], -1)], axis=1)
        elif answers.batch.factors and not task.setting.intercept:
            rows = rows._replace(a=rows.a[..., :-1])
        scored = sandwich.Scored(
            rows.load(place), clusters, own, spread.kept(xp, spread.root)[:, 0, ...], leverage
        )
        middle, factors = sandwich.middle_of(engine, task.errors, scored, self._tracks_gradient)
        self._middles.write(
            where, middle._replace(dof=place.put(middle.dof, task.setting.precision.real))
        )
        spread = spread._replace(root=spread.root[..., marker:, :])
        return with_errors(xp, answers.found, spread, factors, shift)
