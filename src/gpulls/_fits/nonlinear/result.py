"""What `curve_fit` returns."""

from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.naming import COEFFICIENT, Ruler
from gpulls._core.records.outputs import Values
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, Status
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box, run
from gpulls._fits.curves.common import shaped_for
from gpulls._fits.nonlinear.model import Curve, Function, parameter_names, trial_rows
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.series import take_new_points
from gpulls._pipeline.chunk import coordinates
from gpulls._pipeline.iterate import narrowed
from gpulls._pipeline.operation import method
from gpulls._portable.elementary import Subset

_COPIES = 12  # of its values, that a model is taken to hold at once


@record
class CurveFitResult(Result[ArrayT]):
    """What `curve_fit` returns.

    Attributes
    ----------
    params
        The fitted parameters, on `axis`. A fit that is `NOT_CONVERGED` or `RANK_DEFICIENT` keeps
        its last values. They are NaN after any other failure.
    stderr
        Their standard errors, shaped as `params`. They are NaN unless the status is `OK` and there
        are more observations than parameters.
    cov
        Their covariance matrix, on two axes after those of `status`.
    rss
        The weighted sum of squared residuals, whatever the loss.
    iterations
        The number of steps that were tried.
    n_obs, status
        As for `lstsq`, with one entry for each series.
    """

    params: ArrayT
    stderr: ArrayT
    cov: ArrayT
    rss: ArrayT
    n_obs: ArrayT
    iterations: ArrayT
    status: ArrayT
    _scales: tuple[Scale, ...]
    _f: Function
    _wide: Array = None  # `params` before they were rounded to single precision, if they were

    _methods: ClassVar[tuple[str, ...]] = ("predict(t)",)
    _dims: ClassVar[dict[str, tuple[str, ...]]] = {"cov": (COEFFICIENT, COEFFICIENT)}
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: (
            'the data, p0 or the model at p0 hold NaN or infinity; nan_policy="omit" drops points '
            "with NaN, but a weight that is NaN must be set to 0"
        ),
        Status.NOT_CONVERGED: (
            "the fit ran out of steps, or stalled away from a minimum; give a nearer p0, set "
            "bounds, or raise maxiter"
        ),
        Status.INFEASIBLE: "a lower bound lies above its upper bound; widen the bounds",
    }

    def _ruler(self, dim: str) -> Ruler:
        if dim == COEFFICIENT and (names := parameter_names(self._f, self.cov.shape[-1])):
            return Ruler.of(dim, list(names))
        return super()._ruler(dim)

    def _read(self, design: Any) -> tuple[Contents, ...]:
        return read_points(design, self._scales)

    @method("t[m]:points -> x[m]", may_pad=False)
    def predict(self, t: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted curves at the points `t`, which take the place of the parameters.

        `t` is read as in the fit. A scalar is one point, and takes no axis. With `groups`, each
        point is given to the fit of its own group.
        """
        points = tuple(point.filled() for point in self._read(t))
        batch, outputs = take_new_points(points, self.params, self._axis)
        if self._wide is not None:
            batch = take_new_points(points, self._wide, self._axis)[0]
        scales, precision = [point.scale for point in points], precision_of(self.params)

        def compute(engine: Engine, part: Batch, _: Box) -> Values:
            place, xp, m = engine.place, engine.place.xp, part.m
            x = xp.reshape(part.load_each(place, part.b), (-1, part.n))
            values = xp.broadcast_to(xp.sum(x, axis=1, keepdims=True), (x.shape[0], m))
            if m and (known := Subset(xp, xp.all(xp.isfinite(x), axis=1))):
                t, x = narrowed((coordinates(engine, part, scales), x), known.indices, x.shape[0])
                some = narrowed((t, x), trial_rows(place, x.shape[0], m), x.shape[0])
                model = Curve.of(self._f, None, place).checked(*some, None)
                values = known.put(values, model.values(t, x))
            return Values(place.put(values, precision))

        cutter = by_problems(8 * _COPIES * (batch.m + batch.n))
        wide = batch._replace(precision=DOUBLE).apart()
        answer: ArrayT = shaped_for(
            points, run(wide, outputs, device, EXACT, compute, cutter).x, self._axis
        )
        return answer
