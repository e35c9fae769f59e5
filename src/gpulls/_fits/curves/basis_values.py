"""The values of the caller's functions at the points of series, and the fit to them."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpulls._core.arrays import Array, Namespace, is_traced
from gpulls._core.batch import Batch
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import tolerances
from gpulls._core.records.outputs import Outputs, Record, Solution
from gpulls._core.status import NONFINITE, RANK_DEFICIENT
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fits.solutions import COEFFICIENTS, rounded, solve_made
from gpulls._intake.arguments import read_argument
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.shapes import Roles
from gpulls._pipeline.frameworks.bridges import TracedCallbackError, as_callback
from gpulls._portable.elementary import keep, nan_unless

ROLES = Roles("t, or a function of it,", "y")
FITS = f"{COEFFICIENTS}, wide(n):wide"


class Functions(NamedTuple):
    functions: tuple[Callable[..., Any], ...]
    scales: tuple[Scale, ...]

    @classmethod
    def of(
        cls, functions: Iterable[Callable[..., Any]], t: Any, points: Sequence[Contents]
    ) -> "Functions":
        scales = tuple(point.scale for point in points)
        return cls(tuple(as_callback(function, t) for function in functions), scales)

    def at(self, coordinates: Sequence[Array]) -> Array:
        """(..., m) to (..., m, n), in double precision. A point with NaN gives a row of NaN."""
        home = home_of({f"t[{i}]": x for i, x in enumerate(coordinates)})
        xp, columns = home.xp, []
        with np.errstate(all="ignore"), home.activate():  # bad data are reported by status
            t = xp.broadcast_arrays(
                *(s.numbers(home.put(x)) for s, x in zip(self.scales, coordinates, strict=True))
            )
            shape, t = t[0].shape, [xp.reshape(x, (math.prod(x.shape),)) for x in t]
            unknown = functools.reduce(operator.or_, map(xp.isnan, t))
            for k, function in enumerate(self.functions):
                copies = [xp.astype(x, x.dtype, copy=True) for x in t]  # it may work in place
                values = checked_values(k, function(*copies), t[0].shape[0])
                if is_traced(values):
                    raise TracedCallbackError(values)
                columns.append(
                    xp.where(unknown, math.nan, home.put(values, precision_of(values) | DOUBLE))
                )
            return xp.reshape(xp.stack(columns).mT, (*shape, len(columns)))


def checked_values(k: int, found: Any, count: int) -> Array:
    """What function k returned for `count` points, as a checked array."""
    values = read_argument(f"the result of functions[{k}]", found).filled()
    if tuple(values.shape) not in ((), (count,)):
        raise ValueError(
            f"functions[{k}] gave shape {tuple(values.shape)} for {count} points; it must give "
            "one value for each point, or a scalar"
        )
    return values


def with_values(batch: Batch, a: Array, place: Place) -> Batch:
    if precision_of(a).complex and not batch.precision.complex:
        raise TypeError(
            "functions gave real values at some points and complex at others; make them complex at "
            "all"
        )
    return batch._replace(a=place.put(a, batch.precision), factors=())


def fit_values(
    batch: Batch,
    outputs: Outputs,
    values_of: Callable[[Batch], Array],
    shared: bool,
    epsilon: float,
    rcond: float | None,
    nan_policy: str,
    device: str | None,
) -> Record:
    """`values_of` gives the matrices of a chunk, whose points were rounded to `epsilon`."""
    precision, limits, n = batch.precision, batch.tolerances(rcond), batch.n
    coarsest = min(epsilon, precision.epsilon)
    wide_limits = tolerances(batch.m, n, coarsest, DOUBLE.epsilon, rcond, "auto")

    def solve(engine: Engine, part: Batch, a: Array) -> Solution:
        return solve_made(engine, with_values(part, a, engine.place), nan_policy, ROLES)

    def compute(engine: Engine, part: Batch, _: Box) -> tuple[Array, ...]:
        a, place, xp = values_of(part), engine.place, engine.place.xp
        found = solve(engine, part, a)
        if precision.double:
            return *found, None
        if not part.m or not _rounding_shows(xp, place.put(a), found):
            return *found, place.put(found.x, precision | DOUBLE)
        part = part._replace(precision=precision | DOUBLE)
        found = solve(engine._replace(tolerances=wide_limits), part, a)
        narrow = rounded(xp, found, precision)
        return *narrow, nan_unless(xp, narrow.status < NONFINITE, found.x)

    own = 0 if shared else 8 * batch.m * (3 * n + 4) // max(batch.k, 1)
    return run(batch, outputs, device, limits, compute, by_problems(own + 48 * (n + 4)))


def _rounding_shows(xp: Namespace, a: Array, found: Solution) -> bool:
    """Whether single precision may have cost a fit its rank, or a thousandth of its rss. Far from
    0, as with times, the terms of a fit cancel, and their rounding does not."""
    peaks = xp.max(keep(xp, xp.isfinite(a), xp.abs(a)), axis=tuple(range(a.ndim - 1)))
    terms = xp.abs(found.x) @ xp.astype(peaks * precision_of(found.x).epsilon, found.rss.dtype)
    noise = terms * terms * xp.astype(found.n_obs, found.rss.dtype)
    return bool(xp.any((noise > 1e-3 * found.rss) | (found.status == RANK_DEFICIENT)))
