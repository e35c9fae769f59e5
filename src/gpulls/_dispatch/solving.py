"""The primitives of least squares as calls of their kernels.

A kernel solves only what it can certify. It marks the rest SINGULAR or OUT_OF_RANGE.
"""

import math
from collections.abc import Mapping

import numpy as np

from gpulls._core.arrays import Array, namespace, patch
from gpulls._core.batch import Batch
from gpulls._core.precision import DOUBLE, Precision, precision_of
from gpulls._core.rank import Tolerances, for_one_sum
from gpulls._core.records.outputs import Solution, allocate
from gpulls._core.status import OUT_OF_RANGE
from gpulls._core.triangle import Triangle
from gpulls._dispatch.plans import spread
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.jobs import Sharing

# For each method of `lstsq` that has one.
FUSED_KERNELS = {
    "auto": "lstsq_qr",
    "qr": "lstsq_qr",
    "cholesky": "lstsq_cholesky",
    "pivoted_qr": "lstsq_svd",
    "svd": "lstsq_svd",
}

_SMALL_COPY = 1 << 16  # entries


def _fits_single(x: Array | None) -> bool:
    """Whether no entry overflows or underflows in float32. On a GPU, float64 costs a wait."""
    if x is None or x.dtype.kind != "f" or x.dtype.itemsize < 8:
        return True
    xp, limits = namespace(x), np.finfo(np.float32)
    size = xp.abs(x)
    tiny, huge = size < float(limits.smallest_normal), size > float(limits.max)
    return not xp.any((tiny & (size > 0)) | (huge & (size < math.inf)))


def reads_in_place(kernels: Kernels, batch: Batch) -> bool:
    """Whether the kernels need no copy of any part of the batch that grows with it."""
    precision, reals = batch.precision, [x for x in (batch.weights, batch.ridge) if x is not None]
    wanted = (batch.a, precision), (batch.b, precision), *((x, precision.real) for x in reals)
    if batch.masks or not all(
        kernels.can_read(x, own) or math.prod(x.shape) <= _SMALL_COPY for x, own in wanted
    ):
        return False
    if precision.double or kernels.place.is_cuda:
        return True
    return all(isinstance(x, np.ndarray) and _fits_single(x) for x in reals)


def rows_of(kernels: Kernels, batch: Batch) -> tuple[dict[str, Array], Precision]:
    """The rows as a kernel's operands, and their precision.

    That is double if the weights or the ridge need it.
    """
    place, precision = kernels.place, batch.precision
    weights = batch.weights_with_masks(place) if batch.masks else batch.weights
    reals = {name: x for name, x in (("weights", weights), ("ridge", batch.ridge)) if x is not None}
    for name, x in reals.items():
        if not (precision.double or isinstance(x, np.ndarray)):
            reals[name] = x = place.put(x, precision_of(x))
        precision = precision if precision.double or _fits_single(x) else precision | DOUBLE
    return {"a": batch.a, "b": batch.b, **reals}, precision


def fused_call(
    kernels: Kernels, batch: Batch, method: str, limits: Tolerances, out: Solution
) -> Call:
    kernel = FUSED_KERNELS.get(method, method)
    arrays, precision = rows_of(kernels, batch)
    if precision != batch.precision:
        out = batch._replace(precision=precision).room(kernels.place)
    factoring = (2 + min(batch.m, batch.n) // 2) * (4 if kernel == "lstsq_svd" else 1)
    settings = limits._asdict() | {"omit_nan": batch.omit_nan, "pivots": method == "pivoted_qr"}
    sharing = Sharing(len(batch.rhs_grid), factoring, spread(kernels, batch))
    return Call(kernel, precision, arrays | out._asdict(), settings, sharing)


def fused(
    kernels: Kernels,
    batch: Batch,
    method: str,
    limits: Tolerances,
    out: Solution,
    more: Mapping[str, Array] = {},
    settings: Mapping[str, int] = {},
) -> int:
    """Solves the rows by a method of `lstsq` or by "nnls", and returns the worst status."""
    xp, call = kernels.place.xp, fused_call(kernels, batch, method, limits, out)
    can_rescale = method == "nnls" or (call.kernel != "lstsq_svd" and batch.m >= batch.n)
    call = call._replace(arrays={**call.arrays, **more}, settings={**call.settings, **settings})
    worst = kernels.run_to_status(call, can_rescale)
    if call.precision == batch.precision:
        return worst
    patch(out, ..., tuple(call.arrays[name] for name in out._fields))
    out.status[...] = xp.where(xp.any(xp.isinf(out.x), axis=-1), OUT_OF_RANGE, out.status)
    return int(out.status.max())


def refine(
    kernels: Kernels, batch: Batch, limits: Tolerances, a_low: Array | None
) -> Mapping[str, Array] | None:
    """`x`, `x_low`, `rss` and `status` on the grid. `a_low` is (B, m, n), or one for all."""
    arrays, precision = rows_of(kernels, batch)
    if precision != batch.precision:
        return None
    x, rss, _, _, status = batch.room(kernels.place)
    arrays |= {"x": x, "x_low": kernels.place.xp.empty_like(x), "rss": rss, "status": status}
    if a_low is not None:
        arrays["a_low"] = batch.with_matrices(a_low).a
    settings = for_one_sum(limits, batch.m, precision.epsilon)._asdict() | {
        "omit_nan": batch.omit_nan
    }
    kernels.run(Call("refine", precision, arrays, settings))
    return arrays


def reduce(kernels: Kernels, batch: Batch) -> tuple[Triangle, int]:
    """The triangles of the batch, and the worst of their statuses."""
    xp, count, n, k, grid = kernels.place.xp, batch.matrices, batch.n, batch.k, batch.matrix_grid
    arrays, precision = rows_of(kernels, batch._replace(ridge=None))
    dtype, real = batch.precision.dtype(xp), batch.precision.real.dtype(xp)
    t = Triangle(
        r=xp.zeros((count, n, n), dtype=dtype),
        c=xp.zeros((count, n, k), dtype=dtype),
        r_exponent=xp.zeros((count, n), dtype=real),
        c_exponent=xp.zeros((count, k), dtype=real),
        rss=xp.zeros((count, k), dtype=real),
        n_obs=xp.zeros(count, dtype=xp.int64),
        status=xp.full((count, k), OUT_OF_RANGE, dtype=xp.int8),
    )
    if precision != batch.precision:
        return t, OUT_OF_RANGE
    b = kernels.readable(arrays.pop("b"), precision)
    first = (*(slice(None),) * len(grid), *(0,) * len(batch.rhs_grid), ...)
    arrays = {name: x[first] for name, x in arrays.items()}
    arrays["b"] = xp.broadcast_to(b, (*batch.grid, batch.m)).reshape(*grid, k, batch.m).mT
    arrays |= {name: x.reshape(grid + x.shape[1:]) for name, x in t._asdict().items()}
    call = Call("reduce", precision, arrays, {"omit_nan": batch.omit_nan})
    return t, kernels.run_to_status(call, rescale=True)


def _named(prefix: str, t: Triangle) -> dict[str, Array]:
    return {f"{prefix}_{name}": x for name, x in t._asdict().items()}


def merge(kernels: Kernels, first: Triangle, second: Triangle) -> Triangle:
    xp = kernels.place.xp
    counts = first.n_obs + second.n_obs, xp.maximum(first.status, second.status)
    t = Triangle._make([xp.zeros_like(first.r), *map(xp.empty_like, first[1:5]), *counts])
    arrays = _named("first", first) | _named("second", second) | t._asdict()
    kernels.run(Call("merge", precision_of(t.r), arrays))
    return t


def solve(kernels: Kernels, t: Triangle, ridge: Array | None, limits: Tolerances) -> Solution:
    xp, precision = kernels.place.xp, precision_of(t.r)
    out: Solution = allocate(kernels.place, t.rss.shape, Solution.fields(precision, *t.r.shape[1:]))
    arrays = _named("given", t) | out._asdict() | {"ridge": ridge}
    kernels.run(Call("solve", precision, arrays, limits._asdict()))
    if ridge is None:
        return out
    lost = (ridge > 0) & (ridge < float(np.finfo(t.r.dtype).smallest_normal))
    return out._replace(status=xp.where(lost[:, None], OUT_OF_RANGE, out.status))
