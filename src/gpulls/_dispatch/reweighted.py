"""Runs the kernel of the reweighted fits."""

import math
from collections.abc import Mapping

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.precision import DOUBLE
from gpulls._core.rank import Tolerances
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.systems.designs import basis_in_strips
from gpulls._kernels.calls import Call, Kernels
from gpulls._portable.dense.triangular import solve_upper
from gpulls._portable.solvers import basis

# As in _kernels/reweighted/seated.h.
_LOSSES = ("", "huber", "bisquare", "l1", "poisson", "binomial", "negative_binomial", "gamma")
# Of the norm of a column, what it must have beside the others. Gaps that leave the rank short then
# show through the rounding of a shared basis. Cholesky QR squares the condition.
_SHARED_RANK, _OWN_RANK = 1e-11, 1e-6
_FEW_PROBLEMS, _MOST_LONE_WORK = 4, 1 << 22


def takes(engine: Engine, loss: str, problems: int, m: int, n: int, is_shared: bool) -> bool:
    """A few large problems would leave most of the lanes or threads idle."""
    if (
        engine.kernels is None
        or m < n
        or (problems < _FEW_PROBLEMS and m * n * n > _MOST_LONE_WORK)
    ):
        return False
    flags = {"has_q": is_shared, "has_offset": True, "loss": _LOSSES.index(loss)}
    return engine.kernels.has_room("reweighted", DOUBLE, m=m, n=n, **flags)


def shared_design(
    kernels: Kernels, a: Array, restore: Array, limits: Tolerances
) -> dict[str, Array] | None:
    """The operands for one matrix on the host, (1, m, n), or None if its rank is in doubt.

    `restore`, (n, n), turns its coefficients into those that are wanted.
    """
    limits = limits._replace(rank_tolerance=max(limits.rank_tolerance, _SHARED_RANK))
    if not (found := basis.basis_of(np, a, limits)):
        return None
    inverse = solve_upper(np, found.r, np.eye(a.shape[2])[None])
    back = np.stack([restore @ inverse, np.abs(found.r).sum(axis=1)[:, :, None] * inverse], axis=1)
    operands = basis_in_strips(found) | {"back": back}
    # In one piece, which is one upload to a GPU.
    joined = kernels.place.put(np.concatenate([x.ravel() for x in operands.values()]))
    ends = np.cumsum([x.size for x in operands.values()]).tolist()
    pairs = zip(operands.items(), ends, strict=True)
    return {name: joined[end - x.size : end].reshape(x.shape) for (name, x), end in pairs}


def fit(engine: Engine, arrays: Mapping[str, Array], loss: str, **settings: float) -> None:
    """A problem that the kernel leaves gets the status OUT_OF_RANGE."""
    assert engine.kernels is not None
    n = arrays["x"].shape[-1]
    least = max(math.sqrt(n * basis.most_spread(n)) * engine.tolerances.rank_tolerance, _OWN_RANK)
    settings |= {"loss": _LOSSES.index(loss), "rank_tolerance": least}
    engine.kernels.run(Call("reweighted", DOUBLE, arrays, settings))
