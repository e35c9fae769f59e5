"""The public `omp` and `matching_pursuit`."""

from collections.abc import Hashable
from typing import Any, ClassVar

from gpulls._core.array_types import ArrayT, DataT
from gpulls._core.arrays import Array, Namespace, namespace
from gpulls._core.checks import check_count
from gpulls._core.devices import home_of
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.naming import COEFFICIENT, Ruler
from gpulls._core.records.outputs import Field
from gpulls._core.records.result import Result, record
from gpulls._core.status import ADVICE, NONFINITE, NOT_CONVERGED, Status
from gpulls._dispatch.cuts import by_problems
from gpulls._dispatch.runner import run_arrays
from gpulls._fits.sparse.search import Search, Stopping
from gpulls._intake.gaps import NanPolicy
from gpulls._intake.problems import check_columns
from gpulls._pipeline.fit import SYSTEMS, Fit, Found, Problems
from gpulls._pipeline.operation import cached, method
from gpulls._portable.elementary import blanked, scatter


def omp(
    a: Any,
    b: DataT,
    n_nonzero: int | None = None,
    *,
    tol: Any = None,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    device: str | None = None,
) -> "PursuitResult[DataT]":
    """Approximate every `b` by a few columns of `a`, by orthogonal matching pursuit.

    Each step adds the atom at the smallest angle to the residual, and fits all the atoms so far by
    least squares. A problem stops at `n_nonzero` atoms, at `tol`, or when no atom helps.

    Parameters
    ----------
    a
        The dictionaries, (..., m, n), real or complex. The atoms are the columns, of any norm.
    b, weights, nan_policy, axis, dim, device
        As for `lstsq`.
    n_nonzero
        The most atoms for a problem.
    tol
        The norm of the weighted residual, not its square, to stop at: a scalar, or with as many
        axes as the result's `status`. This or `n_nonzero` is required.

    Returns
    -------
    PursuitResult
        With `indices`, `coef`, `rss`, `n_obs`, `status`, `x` and `check()`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpulls
    >>> found = gpulls.omp(np.diag([1, 2, 4]), [0.5, 3, 0.1], tol=0.4)
    >>> found.indices, found.coef, found.x
    (array([ 1,  0, -1]), array([1.5, 0.5, 0. ]), array([0.5, 1.5, 0. ]))
    """
    rule = Stopping(True, _check_limits(n_nonzero, tol), tol is not None)
    operands = {"a": a, "b": b, "weights": weights, "tol": tol}
    found: PursuitResult[DataT] = _OMP(operands, nan_policy, axis, dim, device=device, rule=rule)
    return found


def matching_pursuit(
    a: Any,
    b: DataT,
    n_nonzero: int | None = None,
    *,
    tol: Any = None,
    maxiter: int | None = None,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    axis: int | None = None,
    dim: Hashable | None = None,
    device: str | None = None,
) -> "PursuitResult[DataT]":
    """Approximate every `b` by a few columns of `a`, by matching pursuit.

    Each step takes from the residual its part along the atom at the smallest angle to it. An atom
    may be chosen again, which adds to its coefficient.

    Parameters
    ----------
    a, b, weights, nan_policy, axis, dim, device
        As for `omp`.
    n_nonzero
        A problem stops with the step that gives it this many distinct atoms. Without it there is
        room for min(m, n), and a problem that has so many goes on with those alone.
    tol
        As for `omp`. A problem that stops neither at it nor at `n_nonzero` is `NOT_CONVERGED`, and
        keeps its last iterate.
    maxiter
        The most steps. By default 100 for each atom that there is room for, and at least 1,000.

    Returns
    -------
    PursuitResult
        With `indices`, `coef`, `rss`, `n_obs`, `status`, `x` and `check()`.

    Examples
    --------
    >>> import gpulls
    >>> found = gpulls.matching_pursuit([[1, 1], [0, 1]], [3, 1], 2)
    >>> found.indices, found.coef.round(9), found.rss.round(9).item()
    (array([0, 1]), array([3. , 0.5]), 0.5)
    """
    maxiter = None if maxiter is None else check_count("maxiter", maxiter, 1)
    rule = Stopping(False, _check_limits(n_nonzero, tol), tol is not None, maxiter)
    operands = {"a": a, "b": b, "weights": weights, "tol": tol}
    found: PursuitResult[DataT] = _MATCHING(
        operands, nan_policy, axis, dim, device=device, rule=rule
    )
    return found


def _check_limits(n_nonzero: Any, tol: Any) -> int | None:
    if n_nonzero is None and tol is None:
        raise ValueError("give n_nonzero, the most atoms, or tol, the residual's norm to stop at")
    return None if n_nonzero is None else check_count("n_nonzero", n_nonzero, 1)


def _find(problems: Problems, rule: Stopping) -> Found:
    check_columns(batch := problems.batch)
    search = Search(rule, batch)
    found = problems.run(EXACT, search.compute, by_problems(search.problem_bytes))
    return dict(found._asdict(), atoms=batch.n)


@record
class PursuitResult(Result[ArrayT]):
    """What `omp` and `matching_pursuit` return.

    Attributes
    ----------
    indices, coef
        The distinct atoms in order of first choice, and their coefficients for the columns as
        given, in place of the observations of `b`. There are `n_nonzero`, or else min(m, n), with
        −1 and 0 where unused. −1 and NaN where the problem failed.
    rss, n_obs, status
        As for `lstsq`.
    """

    indices: ArrayT
    coef: ArrayT
    rss: ArrayT
    n_obs: ArrayT
    status: ArrayT
    _atoms: int

    _methods: ClassVar[tuple[str, ...]] = ("x",)
    _advice: ClassVar[dict[Status, str]] = ADVICE | {
        Status.NOT_CONVERGED: "the residual is still above tol; raise tol or maxiter, or use omp"
    }

    def _ruler(self, dim: str) -> Ruler:
        """The atoms that are chosen differ between problems, so only `x` has their labels."""
        return super()._ruler(COEFFICIENT) if dim == "atom" else Ruler(dim)

    @cached
    @method("-> x(atom)")
    def x(self) -> ArrayT:
        """The coefficients of all n atoms, made on first use."""
        home, xp, n = home_of({"coef": self.coef}), namespace(self.coef), self._atoms
        arrays = [xp.moveaxis(x, self._axis, x.ndim - 1) for x in (self.indices, self.coef)]

        def dense(xp: Namespace, status: Array, indices: Array, coef: Array) -> Array:
            sound = (status < NONFINITE) | (status == NOT_CONVERGED)
            return blanked(xp, sound[..., 0], scatter(xp, indices, coef, n))

        field, status = Field((n,), precision_of(self.coef)), self.status[..., None]
        answer: ArrayT = run_arrays(dense, [status, *arrays], home, None, field, 64 * n, self._axis)
        return answer


_OMP, _MATCHING = (
    Fit(
        name,
        f"{SYSTEMS}, tol():size? -> indices(k):int64, coef(k), rss():real, n_obs():int64, "
        "status():int8",
        PursuitResult,
        _find,
        sizes=lambda m, n, rule: {"k": rule.width(m, n)},
    )
    for name in ("omp", "matching_pursuit")
)
