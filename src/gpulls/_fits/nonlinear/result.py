"""What `curve_fit` returns."""

import textwrap
from typing import Any, ClassVar, Literal, cast, get_args

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, is_dask_array, to_numpy
from gpulls._core.checks import check_choice, check_level
from gpulls._core.records.naming import COEFFICIENT, Ruler
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, Status
from gpulls._fits.nonlinear import prediction
from gpulls._fits.nonlinear.parameters import Binding, Function, parameter_names
from gpulls._fits.nonlinear.points import Form
from gpulls._intake.points import read_points
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._pipeline.operation import method

Route = Literal["arrays", "loop", "kernel"]
ROUTES: tuple[Route, ...] = get_args(Route)  # results store a place in this
_FASTER = (
    "The model ran on one series at a time. It runs many times faster as a formula in NumPy's "
    "functions: write numpy.exp for math.exp, and max(axis=-1, keepdims=True) for the largest "
    'value of a curve. With gpulls.options(backend="kernel"), a warning says what hinders it.'
)


@record
class CurveFitResult(Result[ArrayT]):
    """What `curve_fit` returns.

    Attributes
    ----------
    params
        The fitted parameters, on `axis`. A fit that is `NOT_CONVERGED` or `UNBOUNDED` keeps its
        last values. They are NaN after any other failure.
    stderr
        Their standard errors, shaped as `params`. They are NaN after a failure, for a parameter
        that the data do not determine, and where no residual is left to judge the noise by.
    cov
        Their covariance matrix, on two axes after those of `status`.
    rss
        The weighted sum of squared residuals, or for `loss="poisson"` the deviance.
    iterations
        The number of steps that were tried, from the start that was kept.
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
    _wide_cov: Array = None
    _looped: Array = None  # the place in ROUTES of how the model ran
    _nudges: Array = None  # these three are as in `Fitted`
    _sigma: Array = None
    _dof: Array = None  # infinite if the noise is known
    _constants: Array = None
    _binding: Binding = Binding()
    _form: Form = Form()
    _kind: str = "real"  # or "complex" or "counts"

    _methods: ClassVar[tuple[str, ...]] = ("route", "predict(t)", "predict_interval(t)")
    _dims: ClassVar[dict[str, tuple[str, ...]]] = {"cov": (COEFFICIENT, COEFFICIENT)}
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: (
            "the data, p0 or the model at p0 hold NaN or infinity, or the model raises there; "
            'nan_policy="omit" drops points '
            "with NaN, but a weight that is NaN must be set to 0"
        ),
        Status.NOT_CONVERGED: (
            "the fit ran out of steps, or stalled away from a minimum; give a nearer p0, set "
            "bounds, or raise maxiter"
        ),
        Status.INFEASIBLE: (
            "a lower bound lies above its upper bound, or a count is below 0; widen the bounds, or "
            "give that count weight 0"
        ),
        Status.UNBOUNDED: (
            "the fit improves without end as a parameter runs away; set bounds, give a nearer p0, "
            "or give a series with no signal weight 0"
        ),
    }

    @property
    def route(self) -> Literal["kernel", "arrays", "loop"]:
        """How the model ran: traced into a `"kernel"`, on whole `"arrays"`, or in a `"loop"` over
        any of the series. It is `"kernel"` even if that left some series to the other routes.

        For a lazy result, this computes the fits.
        """
        places = self._looped.compute() if is_dask_array(self._looped) else self._looped
        return ROUTES[0 if places is None else int(to_numpy(places).max(initial=0))]

    def __repr__(self) -> str:
        is_slow = not is_dask_array(self._looped) and self.route == "loop"
        return super().__repr__() + f"\n{textwrap.fill(_FASTER, 80)}" * is_slow

    @property
    def _parameter_names(self) -> tuple[str, ...]:
        return self._binding.names or parameter_names(self._f, self.cov.shape[-1]) * (
            not self._binding.places
        )

    def _ruler(self, dim: str) -> Ruler:
        if dim == COEFFICIENT and (names := self._parameter_names):
            return Ruler.of(dim, list(names))
        return super()._ruler(dim)

    def _read(self, design: Any) -> tuple[Contents, ...]:
        return read_points(design, self._scales)

    def predict(self, t: Any, *, groups: Any = None, device: str | None = None) -> ArrayT:
        """The fitted curves at the points `t`, which take the place of the parameters.

        `t` is read as in the fit. A scalar is one point, and takes no axis. With `groups`, each
        point is given to the fit of its own group.
        """
        t, form = prediction.arranged(self, t)
        found = self._curves(t, options=prediction.Prediction(form), groups=groups, device=device)
        return cast(ArrayT, prediction.unflattened(self, found, form))

    def predict_interval(
        self,
        t: Any,
        level: float = 0.95,
        *,
        kind: Literal["observation", "mean"] = "observation",
        groups: Any = None,
        device: str | None = None,
    ) -> ArrayT:
        """The lower and upper limits of each value of `predict(t)`, on a last axis of 2.

        They are for a new observation of weight 1, or with `kind="mean"` for its mean, and come
        from linearising the model. They are NaN where the value depends on a parameter that has no
        standard error. For complex data they hold for the real and the imaginary part alone.
        """
        check_choice("kind", kind, ("observation", "mean"))
        if self._nudges is None:
            raise ValueError("this result was stored before it could give intervals; fit again")
        t, form = prediction.arranged(self, t)
        options = prediction.Prediction(form, check_level(level), kind == "observation")
        found = self._limits(t, options=options, groups=groups, device=device)
        return cast(ArrayT, prediction.unflattened(self, found, form))

    @method("t[m]:points -> x[m]", may_pad=False, called="predict")
    def _curves(self, t: Any, *, options: Any, groups: Any = None, device: Any = None) -> Array:
        return prediction.predicted(self, self._read(t), options, device)

    @method("t[m]:points -> x[m,bound]", may_pad=False, called="predict_interval")
    def _limits(self, t: Any, *, options: Any, groups: Any = None, device: Any = None) -> Array:
        return prediction.predicted(self, self._read(t), options, device)
