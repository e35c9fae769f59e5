"""Regressions by the kernel, from rows to statistics. `inference.py` takes those that it leaves."""

from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, namespace
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import tolerances
from gpulls._core.records.outputs import Record, allocate
from gpulls._dispatch import stretches
from gpulls._dispatch.attempts import call_on_rows, leaves_most, left_in, solve_again, takes
from gpulls._dispatch.engine import Engine
from gpulls._fits.centring import far_ratio
from gpulls._fits.regression.answers import PUBLIC, Regression, Setting
from gpulls._fits.regression.inference import infer
from gpulls._fits.regression.remainders import split
from gpulls._fits.regression.roots import StoredRoot, exponent_of_zeros, null_tolerance
from gpulls._fits.regression.rounding import ARITHMETIC, CLEAR, HARMLESS


def _bounds(task: Setting, order: int, working: Precision) -> dict[str, float]:
    """On rounding, as the kernels take them."""
    return {
        "noise": task.ones_tolerances(order).noise,
        "y_epsilon": task.y_epsilon,
        "arithmetic": ARITHMETIC * working.epsilon,
        "harmless": HARMLESS,
    }


def kernel_model(task: Setting, p: int, least_tolerance: float = 0) -> stretches.StretchModel:
    """For the kernel of windows and groups."""
    design = stretches.ONES_FIRST if task.intercept else stretches.ONES_LAST
    bounds = _bounds(task, order := p + (not task.intercept), DOUBLE)
    return stretches.StretchModel(design, order, bounds, tuple(task.offsets), least_tolerance)


def kernel_outputs(task: Setting, out: Regression, roots: StoredRoot) -> dict[str, Array]:
    """By the names of that kernel."""
    found = {name: getattr(out, name) for name in (*PUBLIC, "sigma") if name != "stderr"}
    roots = StoredRoot(*(x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in roots))
    found |= {
        "errors": out.stderr,
        "root": roots.root,
        "level": out.level if task.offsets else None,
    }
    rest = {"remainder": out.remainder, "root_remainder": roots.remainder}
    return found if task.precision.double else found | rest


def without_y(batch: Batch) -> Batch:
    """Each matrix with a y of zeros, but for its gaps, as no other is sure to be solved."""
    first = batch.first_problems()
    xp = namespace(first.b)
    zeros = xp.zeros_like(first.b, dtype=precision_of(first.b).dtype(xp))
    return first._replace(b=xp.where(xp.isnan(first.b), np.nan, zeros) if batch.omit_nan else zeros)


class Fused(NamedTuple):
    """Its batches have the precision of the answers, unless said otherwise."""

    task: Setting
    p: int  # coefficients

    @property
    def order(self) -> int:
        """The order of the triangle, which always has a column of ones."""
        return self.p + (not self.task.intercept)

    def applies(self, engine: Engine, batch: Batch) -> bool:
        with_ones = batch._replace(a=np.broadcast_to(0.0, (*batch.a.shape[:-1], self.order)))
        is_tall = self.order > 1 and batch.m > self.p
        return is_tall and takes(engine, "regress", with_ones, p=self.p)

    def roots(self, engine: Engine, batch: Batch) -> StoredRoot:
        """Room for them, for a batch that shares no matrix."""
        fields = StoredRoot.fields(batch.precision, (self.p, self.p))
        return StoredRoot(*allocate(engine.place, batch.grid, fields))

    def _solved(self, engine: Engine, batch: Batch) -> tuple[Regression, Array]:
        """What `infer` gives, by the kernel if it applies."""
        if self.applies(engine, batch):
            xp, shape = engine.place.xp, (batch.matrices, batch.k)
            out, root = self._room(engine, batch), self.roots(engine, batch.first_problems())
            if self.fill(engine, batch, out, root):
                found = (xp.reshape(x, shape + x.shape[len(batch.grid) :]) for x in out)
                return Regression._make(found), xp.reshape(root.root, (-1, self.p, self.p))
        return infer(engine.for_triangles(batch, self.order)[0], batch, self.task)

    def fill(self, engine: Engine, batch: Batch, out: Regression, root: StoredRoot) -> bool:
        """`root` has length 1 on the axes that share a matrix. False if the problems that are left
        had better be solved together."""
        if batch.k == 1:
            left = self.attempt(engine, batch, out, root.root)
            solve_again(engine, batch.apart(), left, self._again, (*out, *root))
            return True
        if leaves_most(batch, left := self.attempt(engine, batch, out, None)):
            return False
        solve_again(engine, batch.apart(), left, lambda *rest: self._again(*rest)[:-2], out)
        first = without_y(batch).apart()
        return self.fill(engine, first, self._room(engine, first), root)

    def _room(self, engine: Engine, batch: Batch) -> Regression:
        fields = Regression.fields(batch.precision, batch.m, self.p)
        room: Regression = allocate(engine.place, batch.grid, fields)
        return room

    def attempt(self, engine: Engine, batch: Batch, out: Regression, root: Array) -> Array:
        """Gives the flat NumPy indices of the problems that the kernel leaves."""
        kernels, limits, precision = engine.kernels, engine.tolerances, batch.precision
        assert kernels is not None
        arrays = out._asdict() | {"errors": out.stderr, "root": root}
        if batch.factors:
            arrays |= {"counts": engine.place.put(batch.factors[0]), "logs": batch.factors[1]}
        if self.task.offsets:
            arrays["origins"] = np.array([0.0, *self.task.offsets])[(None,) * len(batch.grid)]
        # It leaves a fit that has lost half its digits, which centring or more precision restores.
        least = 0 if limits.unscaled else far_ratio(precision.epsilon)
        exact = tolerances(batch.m, self.p, DOUBLE.epsilon, DOUBLE.epsilon, None, "auto").noise
        needs_columns = self.task.is_robust and batch.ridge is not None  # even constant ones
        settings = _bounds(self.task, self.order, precision) | {
            "n": self.order,
            "bread": self.task.is_robust,
            "rank_tolerance": max(limits.rank_tolerance, least),
            "clear": CLEAR,
            "dependent": 0 if limits.unscaled or needs_columns else exact,
            "undetermined": null_tolerance(limits, precision.epsilon),
            "of_zeros": 2 ** -exponent_of_zeros(self.task.given or self.task.precision),
        }
        if not (call := call_on_rows(engine, "regress", batch, arrays, **settings)):
            return np.arange(out.status.size)
        if batch.ridge is None:
            return left_in(out.status, worst=kernels.run_to_status(call, precision.double))
        kernels.run(call)  # as a GPU's first run takes no ridge
        return left_in(out.status)

    def _again(self, engine: Engine, batch: Batch) -> Record:
        """The answers and the roots, in double precision if rounding may show in single."""
        xp, wide = engine.place.xp, batch._replace(precision=batch.precision | DOUBLE)
        if wide.precision == batch.precision:
            found, root = infer(engine.for_triangles(batch, self.order)[0], batch, self.task)
        else:
            found, root = self._replace(task=self.task.in_double())._solved(engine, wide)
        return (*found.rounded(xp, batch.precision), *split(xp, root, batch.precision))
