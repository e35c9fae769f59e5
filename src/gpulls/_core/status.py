"""What became of each problem."""

from enum import EnumType, IntEnum
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError as LinAlgError


class _ComparesWithCupy(EnumType):
    """CuPy compares through NumPy's ufuncs, and declines an IntEnum, so NumPy asks its type next.

    Dask asks the member itself, and would decline in turn if it found this method there.
    """

    def __array_ufunc__(cls, _: Any, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        inputs = tuple(np.int64(x) if isinstance(x, cls) else x for x in inputs)
        keywords = {key: int(x) if isinstance(x, cls) else x for key, x in keywords.items()}
        return getattr(ufunc, method)(*inputs, **keywords)


class Status(IntEnum, metaclass=_ComparesWithCupy):
    """The values in a result's `status` array. Those from `NONFINITE` on are failures.

    Attributes
    ----------
    OK
        The problem was solved.
    RANK_DEFICIENT
        The data do not determine every coefficient. A linear fit still has a valid answer.
    NONFINITE
        The data hold NaN or infinity, or the answer overflows.
    NO_DATA
        No row is left after gaps and zero weights are dropped.
    NEGATIVE_WEIGHT
        A weight is below 0.
    SINGULAR
        The method cannot handle this matrix.
    NOT_CONVERGED
        An iterative solver did not finish.
    INFEASIBLE
        No answer meets the constraints, or a count or a share is out of its range.
    UNBOUNDED
        The fit improves without end as a parameter runs away.

    Examples
    --------
    >>> import gpulls
    >>> fit = gpulls.lstsq([[1], [1]], [[1, 3], [1, float("inf")]], axis=-1)
    >>> fit.status == gpulls.Status.NONFINITE
    array([False,  True])
    """

    __module__ = "gpulls"  # which pickles name

    OK = 0
    RANK_DEFICIENT = 1
    NONFINITE = 2
    NO_DATA = 3
    NEGATIVE_WEIGHT = 4
    SINGULAR = 5
    NOT_CONVERGED = 6
    INFEASIBLE = 7
    UNBOUNDED = 8


# Plain integers, for array code: NumPy would widen an int8 array to meet an IntEnum.
OK, RANK_DEFICIENT, NONFINITE, NO_DATA, NEGATIVE_WEIGHT, SINGULAR, *_REST = map(int, Status)
NOT_CONVERGED, INFEASIBLE, UNBOUNDED = _REST

# From a kernel, and never seen by users: the portable code must take this problem.
OUT_OF_RANGE = 100

# What a whole number of a result is for a problem that has no answer, if it is not 0.
BLANKS = {"rank": -1, "status": NO_DATA}

ADVICE = {
    Status.NONFINITE: (
        'the data hold NaN or infinity, or x overflows; nan_policy="omit" drops rows with NaN, '
        "but a weight that is NaN must be set to 0"
    ),
    Status.NO_DATA: "no row is present; check the weights, the masks and the NaNs",
    Status.NEGATIVE_WEIGHT: "weights are inverse variances; give a row weight 0 to drop it",
    Status.SINGULAR: 'this method needs full rank; try method="auto", or a ridge',
    Status.NOT_CONVERGED: "the iteration ran out of steps; allow more, or loosen its tolerance",
    Status.INFEASIBLE: "no x meets all the constraints; widen the bounds, or drop a constraint",
    Status.UNBOUNDED: "the fit improves without end as a parameter runs away; set bounds",
}

FACTOR_ADVICE = ADVICE | {
    Status.NONFINITE: "the matrix holds NaN or infinity, or a factor overflows; mend or rescale it"
}
