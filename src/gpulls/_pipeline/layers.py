"""A fit as one step of PyTorch or JAX, whose shapes follow from the fit's signature.

Its operator calls the design `a`, the observations `b`, and the size `ridge`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from gpulls._core.arrays import Array, move_axis, namespace
from gpulls._core.shapes import common_shape
from gpulls._core.signature import Entry
from gpulls._intake.arguments import Argument, read_argument
from gpulls._intake.extras import Extras
from gpulls._intake.problems import read_problems
from gpulls._intake.reading.scales import Contents, Scale
from gpulls._intake.regressors import Origin, Regressors
from gpulls._intake.shapes import check_matrices
from gpulls._pipeline.declaration import Layer, Request
from gpulls._pipeline.fit import Fit, Found
from gpulls._pipeline.frameworks.arguments import line_up
from gpulls._pipeline.frameworks.operators import Formulas, Framework, Operator


def modelled(
    model: Formulas,
    *,
    outputs: str = "",
    read: Callable[[Any, bool], Sequence[Array]] | None = None,
    adjust: Callable[[Framework, Found, Request], Found] = lambda _, found, __: found,
    applies: Callable[[Request], bool] = lambda _: True,
    takes_extras: bool = False,
    **more: Any,
) -> Layer:
    """The layer of a fit whose derivatives are those of `model`, as in `Operator`.

    The step gives the public fields of the result. Or it gives these `outputs`, which `read` takes
    from a result, given whether the framework has float64. `adjust` may then change them.
    Unless it `takes_extras`, it is no layer for a call with any operands but the usual four.
    """
    operator = functools.cache(
        lambda fit: _operator(fit, outputs, read, takes_extras, model=model, **more)
    )

    def call(framework: Framework, request: Request) -> Any:
        fit, request = cast(Fit, request.declared), request.with_design_read()
        arrays, axis = _inputs(framework, fit, request)
        arrays |= _lined_up(fit, request, fit.signature.extras) if takes_extras else {}
        usual = {"nan_policy": request.nan_policy, "device": request.device}
        known: dict[str, Any] = {
            "double": framework.widest.double,
            "design": _constants(request.design),
        }
        if request.operand(fit.signature.clock) is not None:
            arrays["a"], known["clock"] = _with_clock(fit, request, arrays["a"])
        found = dict(operator(fit)(framework, arrays, **request.options, **usual, **known))
        last = axis if (b := arrays.get("b")) is None else b.ndim - 1
        for name, x in found.items():
            if fit.signature.is_by_row or (b is not None and x.ndim == b.ndim):
                found[name] = move_axis(x, last, axis)
        trailing = last - axis + fit.signature.is_by_row
        return fit.result_of(adjust(framework, found, request), request, trailing)

    def suits(request: Request) -> bool:
        extras = (x for x in request.declared.signature.extras if x.kind != "clock")
        return (takes_extras or all(request.operand(x) is None for x in extras)) and applies(
            request
        )

    return Layer(call, suits)


def by_steps(function: Callable[..., Any]) -> Layer:
    """The layer of a method, from `function(framework, *operands)` in the framework's own steps."""
    return Layer(lambda framework, request: function(framework, *request.operands.values()))


def _inputs(framework: Framework, fit: Fit, request: Request) -> tuple[dict[str, Array], int]:
    """With the batch axes first; and the axis of the observations, as the caller has them."""
    signature, design = fit.signature, request.design
    if signature.weights is None:  # a row with a masked entry then counts as zeros
        values, mask, spelling = read_argument(fit.roles.a, design)
        check_matrices(fit.roles.a, tuple(values.shape), spelling)
        design = values if mask is None else np.where(mask.any(axis=-1, keepdims=True), 0, values)
        if signature.observed is None:
            return {"a": design}, 0
    given = fit.systems(request)
    arrays, factors, axis = line_up(
        framework, given[0] if signature.weights else design, *given[1:]
    )
    if signature.matrix is None:
        arrays["a"] = None if design is None else factors[0]
    if signature.is_by_row and (ridge := arrays["ridge"]) is not None:
        shape = (*ridge.shape[:-1], arrays["b"].shape[-1])
        arrays["ridge"] = namespace(ridge).broadcast_to(ridge, shape)
    return arrays, axis


def _lined_up(fit: Fit, request: Request, entries: Sequence[Entry]) -> dict[str, Array]:
    """Those of these extra operands that are given, with the batch axes first."""
    given = [(entry, x) for entry in entries if (x := request.operand(entry)) is not None]
    if not given:
        return {}
    batch, _, axis = read_problems(*fit.systems(request))
    extras = Extras(batch, axis, fit.roles.b)
    for entry, x in given:
        extras.add(entry, x)
    return {name: x for name, (x,) in extras.arrays.items()}


def _with_clock(fit: Fit, request: Request, a: Array) -> tuple[Array, Any]:
    """The design, with any batch axes that the clock has; and that as an option, as a framework
    may lack its 64 bits."""
    entry = cast(Entry, fit.signature.clock)
    values, clock = _lined_up(fit, request, [entry])[entry.name], request.operand(entry)
    shape = common_shape(tuple(a.shape), (*values.shape, 1))
    return namespace(a).broadcast_to(a, shape), (values.tolist(), clock.scale)


def clock_of(option: Any, ndim: int) -> Contents:
    """The inverse of `_with_clock`, for observations that mapping may have given more axes."""
    values = np.array(option[0])
    return Contents(values[(None,) * (ndim - values.ndim)], None, Scale(*option[1]))


def _constants(design: Any) -> dict[str, Any]:
    """What a design that has been read holds beside its array."""
    if isinstance(design, Regressors):
        return {"scales": design.scales, "origins": design.origins}
    return {"scale": design[0].scale} if type(design) is tuple else {}


def design_of(a: Array, constants: dict[str, Any]) -> Any:
    """The inverse of `_constants`."""
    if "scales" in constants:
        scales = tuple(Scale(*x) for x in constants["scales"])
        return Regressors(
            Argument(a, None), scales, tuple(Origin(*x) for x in constants["origins"])
        )
    return (Contents(a, None, Scale(*constants["scale"])),) if constants else a


def _operator(
    fit: Fit,
    outputs: str,
    read: Callable[[Any, bool], Sequence[Array]] | None,
    takes_extras: bool,
    **more: Any,
) -> Operator:
    signature = fit.signature
    parts = signature.design, signature.observed, signature.weights, signature.size
    inputs = {name: x for name, x in zip(("a", "b", "weights", "ridge"), parts, strict=True) if x}
    inputs |= {x.name: x for x in signature.extras if takes_extras}
    public = [x for x in signature.outputs.values() if fit.is_public(x.name)]
    outputs = outputs or ", ".join(f"{x.name}({','.join(x.core)})" for x in public)

    def run(
        nan_policy: str, device: Any, double: bool, design: Any, **rest: Any
    ) -> Sequence[Array]:
        rest["a"], clock = design_of(rest["a"], design), rest.pop("clock", None)
        clock = clock and clock_of(clock, rest["b"].ndim)
        operands = dict.fromkeys(signature.operands) | {
            x.name: rest.pop(key) for key, x in inputs.items()
        }
        if signature.clock:
            operands[signature.clock.name] = clock
        found = fit.work(Request(fit, operands, -1, nan_policy, device, rest))
        if read:
            return read(found, double)
        return [found] if fit.result is None else [getattr(found, x.name) for x in public]

    given = ", ".join(f"{name}({','.join(x.core)})" for name, x in inputs.items())
    outputs = outputs.replace("(", "(m,") if signature.is_by_row else outputs
    return Operator(fit.name.replace(" ", "_"), f"{given} -> {outputs}", run, **more)
