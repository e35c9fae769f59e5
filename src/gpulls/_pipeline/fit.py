"""A fit: an operation whose intake, outputs, `nan_policy` and result follow from its signature."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpulls._core.arrays import Array, namespace, refuse_gradient
from gpulls._core.batch import Batch
from gpulls._core.precision import Precision
from gpulls._core.rank import Tolerances
from gpulls._core.records.naming import unlabelled
from gpulls._core.records.outputs import ONLY_IN_SINGLE, Outputs, Record, fields_of
from gpulls._core.records.result import ASKED, Result
from gpulls._dispatch.runner import Compute, Cutter, run
from gpulls._dispatch.systems.shortcut import SmallCall
from gpulls._intake.arguments import Argument, read_argument, read_real
from gpulls._intake.extras import Extras
from gpulls._intake.gaps import check_nan
from gpulls._intake.problems import Fields, read_groups, read_problems, take_matrices, with_outputs
from gpulls._intake.regressors import Regressors
from gpulls._intake.series import as_systems
from gpulls._intake.shapes import Roles
from gpulls._pipeline.declaration import Request
from gpulls._pipeline.operation import Operation
from gpulls._pipeline.trees import arrays_in

SYSTEMS = "a[m,n], b[m], weights[m]:weights?"  # the operands that most fits start with
SERIES = "t[m]:points, y[m], weights[m]:weights?"  # or for a fit of points
_new = tuple.__new__  # makes a named tuple in half the time of its own constructor
Found: TypeAlias = dict[str, Any]  # outputs by name. A result's field `_x` is called x here.


class Problems(NamedTuple):
    """A call that has been taken in. The coordinates of any points are the batch's factors."""

    request: Request
    batch: Batch
    outputs: Outputs
    extras: Mapping[str, tuple[Array, ...]] = {}  # on the batch's grid, each with its core last

    @property
    def device(self) -> str | None:
        return self.request.device

    def run(
        self, limits: Tolerances, compute: Compute, cutter: Cutter | None = None, **more: Any
    ) -> Record:
        return run(self.batch, self.outputs, self.device, limits, compute, cutter, **more)

    def on(self, batch: Batch) -> "Problems":
        return Problems(self.request, batch, self.outputs, self.extras)


def _by_row(matrices: Array) -> Array:
    """NaN for a row that has any."""
    xp = namespace(matrices)
    return xp.sum(xp.abs(matrices), axis=-1)


@dataclass(eq=False, repr=False)
class Fit(Operation):
    """docs/architecture.md shows how to declare one, under "To add a fit"."""

    result: type[Result] | None  # None if the answer is its one output, as a bare array
    run: Callable[..., Record | Found]  # from the problems and the options to the outputs
    _: KW_ONLY
    record: Any = None  # a named tuple for its outputs, if it needs one with methods
    sizes: Callable[..., Mapping[str, int]] | None = None  # of other axes, from m, n and options
    finish: Callable[[Found, Request], Found] | None = None  # adds what else the result holds
    take: Callable[[Request, Fields], tuple[Batch, Outputs]] | None = None  # an intake of its own
    advice: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # changes to its `Roles`
    has_gradient: bool = True  # whether PyTorch may record its portable code

    @functools.cached_property
    def roles(self) -> Roles:
        return Roles.of(self.signature)._replace(**self.advice)

    def work(self, request: Request, is_plain: bool = False) -> Any:
        if self.shortcut and request.groups is None:
            request = request if is_plain else request.with_all_read()
            if (small := self.shortcut(request)) is not None:
                return small
        if not self.has_gradient:
            labels = self.signature.operands
            for path, x in arrays_in(request.operands).items():
                refuse_gradient(self.function, {labels[str(path[0])].label: x})
        with np.errstate(all="ignore"):  # bad data are reported by status
            return self.solved(self.problems(request))

    def small(self, request: Request, design: Argument | None = None) -> SmallCall:
        """The call, as a shortcut takes it. A design that is no matrix must be given."""
        a, b, weights, ridge, *_ = request.operands.values()
        a, b = design or read_argument(self.roles.a, a), read_argument(self.roles.b, b)
        weights = None if weights is None else read_real("weights", weights)
        return _new(SmallCall, (a, b, weights, ridge, request.nan_policy, request.axis))

    def solved(self, problems: Problems) -> Any:
        request, batch, outputs = problems[:3]
        found = self.run(problems, **request.options)
        found = found if isinstance(found, dict) else found._asdict()
        if request.nan_policy == "raise":
            self._check_nan(problems, found.get("status"))
        if batch.precision.double:
            found |= self._absent_in_double
        axis = outputs.row_axis if self.signature.is_by_row else outputs.axis
        return self.result_of(found, request, len(outputs.grid) - axis)

    def result_of(self, found: Found, request: Request, trailing: int) -> Any:
        """So many axes of the observations follow their rows, or for windows one fewer."""
        if self.result is None:
            return found[next(iter(self.signature.outputs))]
        if self.signature.is_by_row:
            found, trailing = found | {"after_rows": trailing - 1}, 0
        if self._has_points:
            found = found | {"scales": tuple(point.scale for point in request.design or ())}
        found = self.finish(found, request) if self.finish else found
        fields = {name: found[key] for name, key in self._keys.items() if key in found}
        return self.result(**fields, _naming=unlabelled(trailing))  # type: ignore[call-arg]

    def is_public(self, output: str) -> bool:
        return self.result is None or output in self._keys

    @functools.cached_property
    def _absent_in_double(self) -> Found:
        return {x.name: None for x in self.signature.outputs.values() if x.kind in ONLY_IN_SINGLE}

    @functools.cached_property
    def _keys(self) -> dict[str, str]:
        fields = dataclasses.fields(self.result)  # type: ignore[arg-type]
        return {x.name: x.name.removeprefix(ASKED).lstrip("_") for x in fields}

    @property
    def _has_points(self) -> bool:
        return self.signature.design is not None and self.signature.design.kind == "points"

    def fields(self, options: Mapping[str, Any], **known: int) -> Fields:
        def fields(precision: Precision, m: int, n: int) -> Record:
            own = self.sizes(**{**options, "m": m, "n": n}) if self.sizes else {}
            found = fields_of(self.signature.gives, precision, **{**known, "m": m, "n": n, **own})
            return self.record._make(found) if self.record else found

        return fields

    def systems(self, request: Request, is_complex: bool = False) -> tuple[Any, ...]:
        """The arguments of `read_problems`. A fit of points has an option `n` for its columns."""
        signature, a, axis = self.signature, request.design, request.axis
        b, factors = request.operand(signature.observed), tuple[Array, ...]()
        if self._has_points:
            a, b, axis, factors = as_systems(a or (), b, request.options["n"], axis, is_complex)
        weights, size = map(request.operand, (signature.weights, signature.size))
        a = a.a if isinstance(a, Regressors) else a
        return a, b, weights, size, request.nan_policy, axis, self.roles, factors

    def problems(self, request: Request, is_complex: bool = False) -> Problems:
        """`is_complex` says that the matrices which it makes from its points are."""
        if self.take:
            request = request.with_all_read()
            return Problems(request, *self.take(request, self.fields(request.options)))
        if (signature := self.signature).observed is None:
            fields = self.fields(request.options)
            return Problems(request, *take_matrices(request.design, fields, self.roles))
        request = request.with_design_read()
        given = self.systems(request, is_complex)
        is_grouped = request.groups is not None and not signature.is_by_row
        batch, home, axis = (read_groups if is_grouped else read_problems)(*given)
        extras = Extras(batch, axis, signature.observed.label)
        with home.activate():
            for entry in signature.extras:
                if (x := request.operand(entry)) is not None or entry.mark != "?":
                    extras.add(entry, x)
        fields = self.fields(request.options, **extras.sizes)
        count = None if request.groups is None else request.groups.sizes.size
        batch, outputs = with_outputs(extras.batch, home, axis, fields, self.roles, count)
        in_order = functools.partial(outputs.in_order, axes=len(batch.grid))
        lined = {name: tuple(map(in_order, x)) for name, x in extras.arrays.items()}
        return Problems(request, batch, outputs, lined)

    def _check_nan(self, problems: Problems, status: Array | None) -> None:
        (request, batch, outputs, extras), more = problems, []
        if self._has_points:
            pairs = zip(batch.factors, request.design, strict=True)
            more += [(self.roles.a, x, point.scale.numbers) for x, point in pairs]
        for entry in (
            x for x in self.signature.extras if x.in_rows and x.kind not in ("keys", "clock")
        ):
            numbers = _by_row if len(entry.core) > 1 else lambda x: x
            more += [(entry.label, x, numbers) for x in extras.get(entry.name, ())]
        if request.groups is not None and (keyless := request.groups.keyless()) is not None:
            absent = keyless.reshape(*(1,) * len(batch.grid), -1, 1)
            batch = batch._replace(masks=(*batch.masks, absent))
        check_nan("raise", batch, outputs.home, self.roles, status, more)
