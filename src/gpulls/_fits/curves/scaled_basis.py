"""Fits polynomials to a chunk of series, each in the basis that suits the points that it has."""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array, patch, to_numpy
from gpulls._core.batch import Batch
from gpulls._core.devices import Place, home_of
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Record, Solution, allocate, fields_of
from gpulls._core.signature import record_of
from gpulls._core.status import NO_DATA, OUT_OF_RANGE, RANK_DEFICIENT
from gpulls._dispatch import ragged, stretches
from gpulls._dispatch.attempts import left_in, solve_again, takes, try_kernel
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.plans import is_small
from gpulls._dispatch.runner import Box, Compute
from gpulls._dispatch.systems.refining import refined
from gpulls._dispatch.systems.routes import solved
from gpulls._fits.curves.common import shares_points
from gpulls._fits.solutions import COEFFICIENTS, flag_deficient
from gpulls._intake.grouping.groups import Groups
from gpulls._intake.reading.scales import Scale
from gpulls._portable.elementary import keep
from gpulls._portable.loading import presence
from gpulls._portable.series import polynomial
from gpulls._portable.series.polynomial import Frame

# A series may keep the basis of all the points where that multiplies its errors by at most this.
_MOST_GROWTH = 100
_SAMPLED_POINTS = 24
_MOST_SHARING = 8  # series at the same points, for each to make its matrix again


POLYNOMIALS = f"{COEFFICIENTS}, scaled(n), centre():double, centre_low():double, radius():double"
_Polynomials = type(record_of(POLYNOMIALS))  # `scaled` has the coefficients of u


def kernel_arrays(t: Array, out: Record) -> dict[str, Array]:
    return dict(out._asdict(), a=t, x=out.scaled)


class Fitter(NamedTuple):
    """Its answers have the axes (B, K) first, or those of the grid."""

    scale: Scale
    refine: bool

    def suits_kernel(self, engine: Engine, batch: Batch) -> bool:
        """The kernel makes and factors a matrix for each series."""
        if self.refine or batch.precision.complex:
            return False
        if (batch.k > _MOST_SHARING or shares_points(batch)) and not is_small(batch.apart()):
            return False
        return takes(engine, "polyfit", batch.apart()._replace(precision=DOUBLE))

    def _points(self, place: Place, batch: Batch) -> Array | None:
        """In float64, unless that would round them."""
        high, low = self.scale.split(place.put(batch.factors[0]))
        if low is None:
            return high
        return None if place.xp.any(place.xp.abs((high + low) - high - low) > 0) else high + low

    def of_groups(self, groups: Groups, n: int) -> Compute:
        model = stretches.StretchModel(stretches.POWERS, n)

        def fill(engine: Engine, part: Batch, box: Box) -> None:
            place, xp, out = engine.place, engine.place.xp, box.out
            if (t := self._points(place, part)) is None:
                out.status[...] = OUT_OF_RANGE
                return
            x = out.scaled
            if not part.precision.double:
                x = xp.empty(x.shape, dtype=(part.precision | DOUBLE).dtype(xp))
            ends = {"least": out.centre, "most": out.radius}
            arrays = {name: getattr(out, name) for name in Solution._fields[1:]} | ends
            part = part._replace(a=t[..., None], factors=())
            stretches.fit_groups(engine, part, model, groups, arrays | {"coef": x})
            least, most = 0.5 * out.centre, 0.5 * out.radius  # as the kernel has it
            out.centre[...], out.centre_low[...] = keep(xp, least <= most, most + least), 0
            out.radius[...] = xp.where(least < most, most - least, 1.0)
            frame = Frame(out.centre, out.centre_low, out.radius)
            out.coef[...] = polynomial.in_powers_of_t(xp, x, None, frame, self.scale.one)
            if x is not out.scaled:
                out.scaled[...] = x
                out.status[xp.any(xp.isinf(out.scaled), axis=-1)] = OUT_OF_RANGE

        return ragged.by_kernel(model, fill)

    def by_kernel(self, engine: Engine, batch: Batch, out: Record) -> Array:
        """An `Attempt`, in double precision."""
        place, xp = engine.place, engine.place.xp
        if (t := self._points(place, batch)) is None:
            return np.arange(out.status.size)
        wide, found = batch.apart()._replace(precision=DOUBLE), out
        if not batch.precision.double:
            found = allocate(place, batch.grid, fields_of(POLYNOMIALS, DOUBLE, n=batch.n))
        arrays = kernel_arrays(t, found)
        left = try_kernel(engine, "polyfit", wide, arrays, unit=self.scale.one)
        found.centre_low[...] = 0
        if found is not out:
            patch(out, ..., found)
            left = np.union1d(left, left_in(xp.any(xp.isinf(out.scaled), axis=-1), 1))
        return left

    def in_own_frames(self, engine: Engine, batch: Batch) -> Record:
        """This makes a matrix for each series with points, weights or gaps of its own."""
        place = engine.place
        high, low = self.scale.split(batch.load_points(place))
        frame = polynomial.frame_of(place.xp, high, low, _present(batch, place))
        return self._in_frame(engine, batch, high, low, frame)

    def in_one_frame(self, engine: Engine, batch: Batch) -> Record:
        """Fits NumPy or CuPy series that share their points with one matrix.

        Only the series for which the basis matters are fitted again.
        """
        if batch.matrices == 1:
            return self.in_own_frames(engine, batch)
        place, xp = engine.place, engine.place.xp
        high, low = self.scale.split(xp.reshape(place.put(batch.factors[0]), (1, batch.m)))
        frame = polynomial.frame_of(xp, high, low, None)
        found = self._in_frame(engine, batch, high, low, frame)
        u = to_numpy(polynomial.scaled(high, low, frame))[0]
        if batch.ridge is not None or engine.tolerances.unscaled:
            doubtful = found.n_obs[:, 0] < int(np.isfinite(u).sum())
        else:
            doubtful = _may_be_narrow(batch, place, u, found.n_obs[:, 0])
        doubtful = doubtful | xp.any(found.status == RANK_DEFICIENT, axis=1)
        again = np.flatnonzero(to_numpy(doubtful & (found.status[:, 0] != NO_DATA)))
        if again.size:
            found = _Polynomials(*(x.copy().reshape(batch.grid + x.shape[2:]) for x in found))
            solve_again(engine, batch, again, self.in_own_frames, found)
        return found

    def _in_frame(
        self, engine: Engine, batch: Batch, high: Array, low: Array | None, frame: Frame
    ) -> Record:
        """The points are (B, m) and the frame (B, 1), where B may be 1 for all the matrices."""
        place, xp, n, precision = engine.place, engine.place.xp, batch.n, batch.precision
        if self.refine:
            wide, lost = polynomial.exact_powers(xp, high, low, frame, n)
        else:
            wide = polynomial.powers(xp, polynomial.scaled(high, low, frame), n)
        a = place.put(wide, precision)
        batch, shape = batch.with_matrices(a), (batch.matrices, batch.k)
        solution = flag_deficient(solved(engine, batch), n)
        solution = Solution._make(
            xp.reshape(x, shape + x.shape[len(batch.grid) :]) for x in solution
        )
        x_low = None
        if self.refine:
            a_low = place.put((wide - a) + lost, precision)
            solution, x_low = refined(engine, batch, solution, a_low)
            x_low = place.put(x_low, precision | DOUBLE)
        x = place.put(solution.x, precision | DOUBLE)
        coef = place.put(polynomial.in_powers_of_t(xp, x, x_low, frame, self.scale.one), precision)
        frames = (xp.broadcast_to(part, shape) for part in frame)
        return _Polynomials(coef, *solution[1:], solution.x, *frames)


def _present(batch: Batch, place: Place) -> Array | None:
    """(B, m): as far as y, the weights and the masks decide it."""
    return presence(place.xp, batch._replace(a=batch.a[..., :0]).first_problems().load(place))


def _may_be_narrow(batch: Batch, place: Place, u: Array, n_obs: Array) -> Array:
    """(B,): false where a series is seen to cover enough of [−1, 1], the range of the points u.

    From a share ρ of it, errors grow by at most the Chebyshev polynomial at 2/ρ − 1.
    """
    xp, order = place.xp, np.argsort(u)
    order = order[np.isfinite(u[order])]
    if batch.n == 1 or order.size == 0:
        return n_obs < 0
    width = 4 / (1 + math.cosh(math.acosh(_MOST_GROWTH) / (batch.n - 1)))
    # So many points cannot all lie within that width.
    most_within = np.max(np.searchsorted(u[order], u[order] + width) - np.arange(order.size))
    doubtful = (n_obs > 0) & (n_obs <= min(int(most_within), order.size - 1))
    if not xp.any(doubtful):
        return doubtful
    # A few points, most of them near the ends, mostly show the range at a small part of the cost.
    ranks = np.sin(np.linspace(0, math.pi / 2, _SAMPLED_POINTS)) ** 2 * (order.size - 1)
    rows = order[np.unique(ranks.round().astype(int))]

    def sample(x: Array) -> Array:
        own = home_of({"x": x})
        with own.activate():  # not by `take`, which would first copy a strided array whole
            return x[(*(slice(None),) * len(batch.grid), own.put(rows))]

    present = _present(batch.map(sample, batch.grid, batch.matrix_axes), place)
    return doubtful & (2 * polynomial.middle(xp, place.put(u[rows]), present)[1][:, 0] < width)
