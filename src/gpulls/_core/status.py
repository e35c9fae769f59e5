"""What became of each problem."""

from enum import IntEnum


class Status(IntEnum):
    """The values in a result's `status` array. Those from `NONFINITE` on are failures."""

    __module__ = "gpulls"  # which pickles name

    OK = 0
    RANK_DEFICIENT = 1
    NONFINITE = 2
    NO_DATA = 3
    NEGATIVE_WEIGHT = 4
    SINGULAR = 5
    NOT_CONVERGED = 6
    INFEASIBLE = 7


# Plain integers, for array code: NumPy would widen an int8 array to meet an IntEnum.
OK, RANK_DEFICIENT, NONFINITE, NO_DATA, NEGATIVE_WEIGHT, SINGULAR, NOT_CONVERGED, INFEASIBLE = map(
    int, Status
)

# From a kernel, and never seen by users: the portable code must take this problem.
OUT_OF_RANGE = 8

ADVICE = {
    Status.NONFINITE: (
        'the data hold NaN or infinity, or x overflows; nan_policy="omit" drops rows with NaN'
    ),
    Status.NO_DATA: "no row is present; check the weights, the masks and the NaNs",
    Status.NEGATIVE_WEIGHT: "weights are inverse variances; give a row weight 0 to drop it",
    Status.SINGULAR: 'this method needs full rank; try method="auto", or a ridge',
    Status.NOT_CONVERGED: "the iteration ran out of steps; allow more, or loosen its tolerance",
    Status.INFEASIBLE: "no x meets all the constraints; widen the bounds, or drop an equality",
}

FACTOR_ADVICE = ADVICE | {
    Status.NONFINITE: "the matrix holds NaN or infinity, or a factor overflows; mend or rescale it"
}
