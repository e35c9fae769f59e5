"""The public `lsmr`."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.callbacks import for_place
from gpulls._core.checks import check_count, check_size
from gpulls._core.chunks import whole
from gpulls._core.devices import Place, workplace
from gpulls._core.options import current_backend, is_rehearsal
from gpulls._core.precision import precision_of
from gpulls._core.progress import run_with_progress
from gpulls._core.records.outputs import Outputs, Record
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, NONFINITE, NOT_CONVERGED, OK, Status
from gpulls._dispatch.choice import refuse_kernel
from gpulls._intake.arguments import read_argument
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.problems import Fields, read_problems, with_checked_ridge
from gpulls._intake.shapes import LSTSQ
from gpulls._linalg.iterative.products import Product, probe
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.fit import Fit, Problems
from gpulls._pipeline.frameworks.bridges import as_callback
from gpulls._pipeline.iterate import Pace, iterate
from gpulls._portable.elementary import keep, nan_unless, sum_squares
from gpulls._portable.loading import flag, read_weighting, weigh, with_no_data
from gpulls._portable.scaling import shift
from gpulls._portable.solvers.lsmr import Bidiagonalisation

_STEPS_PER_DIMENSION = 10  # exact arithmetic would need one
_NAMES = "matvec", "rmatvec"
_MOST_ASYMMETRY = 0.01  # far above the rounding of half precision


def lsmr(
    matvec: Callable[[Any], Any],
    rmatvec: Callable[[Any], Any],
    b: DataT,
    *,
    atol: float | None = None,
    btol: float | None = None,
    maxiter: int | None = None,
    weights: Any = None,
    ridge: Any = None,
    nan_policy: NanPolicy = "propagate",
    device: str | None = None,
) -> "LSMRResult[DataT]":
    """Minimise Σ weights·|A·x − b|² + ridge·‖x‖² for a batch, from products with A alone.

    Each problem stops when it has converged. Of many x that do equally well, it nears the one of
    least norm.

    Parameters
    ----------
    matvec, rmatvec
        From x, (..., n), to A·x, (..., m); and from y, (..., m), to Aᴴ·y, (..., n). Each call gets
        the whole batch, in the type of `b`, or in that of `device` if the work is done elsewhere.
    b
        Vectors (..., m).
    atol, btol
        A problem stops once ‖r‖ ≤ btol·‖b‖ + atol·‖A‖·‖x‖, or ‖Aᴴ·r‖ ≤ atol·‖A‖·‖r‖, as in SciPy.
        The default for both is ε^¾: about 2e-12, or 6e-6 in single precision.
    maxiter
        The most steps, by default 10·min(m, n). A problem that needs more is `NOT_CONVERGED`, and
        keeps its last x.
    weights, ridge, nan_policy, device
        As in `lstsq`, with `axis=-1`. SciPy's `damp` is √ridge.

    Returns
    -------
    LSMRResult
        With `x`, `rss`, `iterations`, `status` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> a = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> result = gpulls.lsmr(lambda x: x @ a.T, lambda y: y @ a, [[1, 2, 4], [0, 0, 0]])
    >>> result.x.round(4)
    array([[0.8333, 1.5   ],
           [0.    , 0.    ]])
    >>> result.iterations
    array([2, 0])
    """
    for name, function in zip(_NAMES, (matvec, rmatvec), strict=True):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {function!r}; for a matrix, use lstsq")
    atol, btol = check_size("atol", atol), check_size("btol", btol)
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 1)
    found: LSMRResult[DataT] = _LSMR(
        {"b": b, "weights": weights, "ridge": ridge},
        axis=-1,
        nan_policy=nan_policy,
        device=device,
        functions=(matvec, rmatvec),
        tolerances=(atol, btol),
        maxiter=maxiter,
    )
    return found


def _functions(request: Request, home: Place) -> tuple[Place, list[Callable[[Any], Any]]]:
    """Where the work is done, and matvec and rmatvec for the arrays of that place."""
    place = workplace(request.device, home, auto_moves=False)  # they expect the type of b
    functions = request.options["functions"]
    if place.on_host == home.on_host:
        functions = [as_callback(function, request.operands["b"]) for function in functions]
    return place, [for_place(*x, place) for x in zip(_NAMES, functions, strict=True)]


def _take(request: Request, fields: Fields) -> tuple[Batch, Outputs]:
    """The batch's `a` has no columns, and the precision that the functions answer in."""
    b, weights, ridge = request.operands.values()
    if not (shape := (b := read_argument("b", b)).values.shape):
        raise ValueError("b must have shape (..., m), not be a scalar")
    no_columns = np.empty((shape[-1], 0), np.float32)
    batch, home, _ = read_problems(no_columns, b, weights, ridge, request.nan_policy, -1)
    with home.activate():
        batch = with_checked_ridge(batch, LSTSQ)
    place, (_, rmatvec) = _functions(request, home)
    if current_backend() == "kernel":
        refuse_kernel("there is none for lsmr")
    with place.activate():
        n, own = probe(rmatvec, batch, place)
    batch = batch._replace(a=batch.a.astype(own.real.dtype(np)), precision=batch.precision | own)
    with home.activate():
        return batch, Outputs(home, batch.grid, fields(batch.precision, batch.m, n))


def _run(problems: Problems, tolerances: tuple[Any, Any], maxiter: int | None, **_: Any) -> Record:
    request, batch, outputs = problems[:3]
    (place, functions), (n,) = _functions(request, outputs.home), outputs.fields.x.core
    precision, default = batch.precision, precision_of(batch.a).epsilon ** 0.75
    matvec, rmatvec = (
        Product(name, function, batch.grid, *sides, precision, place)
        for name, function, sides in zip(
            _NAMES, functions, [(n, batch.m), (batch.m, n)], strict=True
        )
    )
    atol, btol = (default if x is None else max(x, precision.epsilon / 2) for x in tolerances)
    limits = atol, btol, maxiter or _STEPS_PER_DIMENSION * min(batch.m, n)

    def steps() -> Iterator[int]:
        outputs.write(whole(batch.grid), _solve(matvec, rmatvec, batch, place, *limits))
        yield math.prod(batch.grid)

    if 0 not in batch.grid and not is_rehearsal():
        with place.activate():
            run_with_progress(steps(), math.prod(batch.grid))
    return outputs.result()


def _solve(
    matvec: Product,
    rmatvec: Product,
    batch: Batch,
    place: Place,
    atol: float,
    btol: float,
    maxiter: int,
) -> tuple[Array, ...]:
    xp, rows = place.xp, batch.with_a_row().load(place)
    weighting = read_weighting(xp, rows)
    values, exponent, finite = weigh(xp, weighting, rows.b)
    b, unit = values[:, : batch.m, 0], xp.zeros_like(exponent)
    if weighting.exponent is not None:
        unit = keep(xp, weighting.n_obs > 0, weighting.exponent)[:, None]
    status = xp.maximum(weighting.status[:, None], flag(xp, ~finite, NONFINITE))
    status = with_no_data(xp, status, weighting.n_obs[:, None])
    damping = xp.zeros_like(exponent)
    if (ridge := batch.load_ridge(place)) is not None:
        root = shift(xp, xp.sqrt(ridge)[:, None], -xp.astype(unit, ridge.dtype))
        damping = xp.astype(root, exponent.dtype)

    def weighted(y: Array) -> Array:
        y = y if weighting.present is None else keep(xp, weighting.present, y)
        return y if weighting.root is None else y * weighting.root

    def forward(x: Array) -> Array:
        return weighted(matvec(x))

    iteration = Bidiagonalisation(
        xp, forward, lambda y: rmatvec(weighted(y)), b, damping, status == OK
    )
    if xp.any(iteration.asymmetry() > _MOST_ASYMMETRY):
        raise ValueError(
            "rmatvec is not the adjoint of matvec: ⟨y, matvec(x)⟩ must equal ⟨rmatvec(y), x⟩; look "
            "for a missing conjugate, flip or factor"
        )

    def step(*_: object) -> tuple[None, Array]:
        iteration.step(atol, btol)
        return None, ~iteration.active[:, 0]

    # The functions take the whole batch, so no problem is dropped.
    ended, pace = ~iteration.active[:, 0], Pace(iteration.active.shape[0], may_wait=False)
    iterate(None, None, step, maxiter, ended=ended, may_narrow=lambda *_: False, pace=pace)

    y = keep(xp, ~iteration.failed, iteration.x)
    rss = shift(xp, sum_squares(xp, b - forward(y), axis=1)[:, None], 2 * exponent)
    x = shift(xp, y, exponent - unit)
    sound = ~iteration.failed & xp.all(xp.isfinite(x), axis=1, keepdims=True) & ~xp.isnan(rss)
    solved = sound & (status == OK)
    status = status + flag(xp, ~sound & (status == OK), NONFINITE)
    status = status + flag(xp, solved & iteration.active, NOT_CONVERGED)
    x, rss = (nan_unless(xp, solved[:, 0], z) for z in (x, rss))
    return x, rss, iteration.steps, status


@record
class LSMRResult(Result[ArrayT]):
    """What `lsmr` returns. All but `x` have one entry for each problem.

    Attributes
    ----------
    x
        Of shape (..., n). The last iterate where `NOT_CONVERGED`, and NaN for any other failure.
    rss
        The weighted residual sum of squares of that x, without any penalty.
    iterations
        The steps that the problem took.
    status
        The values of `Status`. No rank is found, so none is `RANK_DEFICIENT`.
    """

    x: ArrayT
    rss: ArrayT
    iterations: ArrayT
    status: ArrayT

    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NONFINITE: "b or a product holds NaN or infinity, or x overflows",
        Status.NOT_CONVERGED: "raise maxiter, atol or btol, scale the columns, or add a ridge",
    }


_LSMR = Fit(
    "lsmr",
    "b[m], weights[m]:weights?, ridge():size? -> x(n), rss():real, "
    "iterations():int64, status():int8",
    LSMRResult,
    _run,
    take=_take,
    may_cut=False,
    has_gradient=False,
)
