"""Repeats the jobs of a small call on NumPy arrays: to find them costs more than to run them."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.checks import check_choice
from gpulls._core.devices import HOST, workplace
from gpulls._core.options import chosen_threads, current_backend, current_progress
from gpulls._core.precision import precision_of
from gpulls._core.rank import EXACT
from gpulls._core.records.outputs import Outputs
from gpulls._core.shapes import Shape
from gpulls._core.status import NONFINITE, SINGULAR
from gpulls._dispatch.choice import cpu_kernels
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.memory import Memory
from gpulls._dispatch.plans import SMALL_ENTRIES, is_small
from gpulls._dispatch.solving import FUSED_KERNELS, fused_call
from gpulls._intake.arguments import Argument
from gpulls._intake.gaps import NAN_POLICIES
from gpulls._intake.problems import batch_from_arguments
from gpulls._kernels.calls import Call, Kernels
from gpulls._kernels.declarations import declarations
from gpulls._kernels.jobs import Job

_MOST_KNOWN = 1024
_LEAST_RIDGE, _MOST_RIDGE = 1e-30, 1e30  # well within float32


class Given(NamedTuple):
    """The arguments of a call whose kernel has the inputs a, b, weights and ridge."""

    a: Argument
    b: Argument
    weights: Argument | None
    ridge: Any
    nan_policy: str
    axis: int | None

    @property
    def trailing(self) -> int:
        """How many axes of `b` follow that of the observations."""
        ndim: int = self.b.values.ndim
        return (
            int(ndim == self.a.values.ndim)
            if self.axis is None
            else ndim - 1 - int(self.axis) % ndim
        )


Lesson: TypeAlias = tuple[Call, Outputs] | None  # None if the call is not small
# Takes the arguments in as any call does. The engine has the kernels, and no tolerances yet.
Learn: TypeAlias = Callable[[Engine, Given], Lesson]


class _Known(NamedTuple):
    dtypes: list[Any] | None  # for a, b and the weights, unless they have them
    real: Any
    fields: list[tuple[Shape, Any]]  # one that the kernel does not write is zero
    absent: list[None]  # for each input of the kernel that comes after the ridge
    written: list[int]  # the field of each of its outputs, of which the last is the status
    jobs: list[Job]


_known: dict[Hashable, _Known | None] = {}


def _learn(kernels: Kernels, given: Given, arrays: list[Array], learn: Learn) -> _Known | None:
    """The intake makes views that start where the arguments do, so the jobs serve any like them."""
    precision = precision_of(arrays[0]) | precision_of(arrays[1])
    kinds = [precision, precision, precision.real][: len(arrays)]
    # Weights that are wider than the data need a look at their range.
    wider = precision_of(arrays[-1]) | precision != precision
    if wider or max(x.size for x in arrays) > SMALL_ENTRIES:
        return None
    dtypes, real = [kind.dtype(np) for kind in kinds], precision.real.dtype(np)
    cast = [x.astype(dtype, copy=False) for x, dtype in zip(arrays, dtypes, strict=True)]
    new: list[Any] = [
        x and x._replace(values=y) for x, y in zip(given[:3], [*cast, None], strict=False)
    ]
    ridge = None if given.ridge is None else np.ones((), real)
    engine = Engine(HOST, kernels, "auto", EXACT, False, Memory(HOST))
    lesson = learn(engine, given._replace(a=new[0], b=new[1], weights=new[2], ridge=ridge))
    if not (lesson and all(map(kernels.can_read, cast, kinds))):
        return None
    (call, outputs), places = lesson, [id(x) for x in lesson[1].arrays]
    operands = declarations()[call.kernel].operands
    names = [x.name for x in operands if x.written]
    return _Known(
        None if all(x is y for x, y in zip(cast, arrays, strict=True)) else dtypes,
        real,
        [(x.shape, x.dtype) for x in outputs.result()],
        [None] * (len(operands) - len(names) - 4),
        [places.index(id(call.arrays[name])) for name in names],
        kernels.prepare(call)[0],
    )


def repeat(what: Hashable, given: Given, device: str | None, learn: Learn) -> list[Array] | None:
    """The fields of the outputs; None if the call must take the long way. `what` tells apart all
    that `learn` depends on beside the arguments that are given."""
    a, b, weights, ridge, nan_policy, axis = given
    arrays, key = [], [what, nan_policy, axis, ridge is None]
    for x, mask, _ in (a, b) if weights is None else (a, b, weights):
        if type(x) is not np.ndarray or mask is not None or not x.flags.aligned:
            return None
        arrays.append(x)
        key += x.shape, x.strides, x.dtype
    is_lone = arrays[1].ndim == 1 and arrays[0].ndim <= 2
    if (
        not (
            ridge is None or (isinstance(ridge, float | int) and _LEAST_RIDGE < ridge < _MOST_RIDGE)
        )
        or not (type(nan_policy) is str and (axis is None or type(axis) is int))
        or current_backend() == "portable"
        or current_progress()
        or workplace(device, HOST) is not HOST
        # One problem has no use for threads, and to count the cores takes microseconds.
        or isinstance(kernels := cpu_kernels(is_lone and (chosen_threads() or 1)), str)
    ):
        return None
    if (known := _known.get(name := (kernels.instruction_set, *key), False)) is False:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        with np.errstate(all="ignore"):
            known = _known[name] = _learn(kernels, given, arrays, learn)
    if not isinstance(known, _Known):
        return None
    if known.dtypes:
        with np.errstate(all="ignore"):  # bad data are reported by status
            arrays = [x.astype(y, copy=False) for x, y in zip(arrays, known.dtypes, strict=True)]
    found = [np.zeros(shape, dtype) for shape, dtype in known.fields]
    penalty = None if ridge is None else np.array(float(ridge), known.real)
    operands = (*(*arrays, None)[:3], penalty, *known.absent, *[found[i] for i in known.written])
    for job in known.jobs:
        kernels.start(job, operands)
    status, first_left = found[known.written[-1]], NONFINITE if nan_policy == "raise" else SINGULAR
    return None if np.count_nonzero(status) and status.max() >= first_left else found


def solve_small(
    given: Given, method: str, rcond: float | None, device: str | None
) -> list[Array] | None:
    """`repeat`, for a method of `lstsq` or for "nnls"."""
    if method not in FUSED_KERNELS and method != "nnls":
        return None

    def learn(engine: Engine, cast: Given) -> Lesson:
        assert engine.kernels is not None
        a, b, weights, ridge, nan_policy, axis = cast
        check_choice("nan_policy", nan_policy, NAN_POLICIES)
        batch, outputs = batch_from_arguments(a, b, weights, ridge, axis=axis)
        if nan_policy == "omit":  # each right-hand side may have gaps of its own
            batch = batch.apart()._replace(omit_nan=True)
        if not is_small(batch) or (method == "nnls" and batch.precision.complex):
            return None
        limits = batch._replace(a=given.a.values).tolerances(rcond, method)
        return fused_call(engine.kernels, batch, method, limits, outputs.arrays), outputs

    return repeat((method, rcond), given, device, learn)
