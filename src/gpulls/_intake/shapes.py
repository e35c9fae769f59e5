"""The shape rules: an argument is read by its number of axes, never by its sizes."""

from typing import Any, NamedTuple

from gpulls._core.checks import check_integer
from gpulls._core.shapes import Shape, broadcast, inserted, without
from gpulls._core.signature import Signature
from gpulls._intake.arguments import AS_GIVEN


class Lineup(NamedTuple):
    """How the arguments line up. Each shape differs from the caller's only by axes of length 1."""

    grid: Shape  # of the problems, and so of `status`
    axis: int  # of the observations, in `b` and `weights`; of the coefficients, in `x`
    a: Shape
    b: Shape
    weights: Shape | None
    ridge: Shape | None


class Roles(NamedTuple):
    """What a function calls its matrix and its vectors, and what it asks of them."""

    a: str = "a"
    b: str = "b"
    side: int = -2  # the axis of `a` that is as long as each vector
    square: bool = False
    masked: tuple[str, ...] = ("a", "b")  # those that may have masked entries
    if_transposed: str = "if the rows of a are its last axis, pass {a}.mT"
    ridge: str = "ridge"  # or whatever else is a number of at least 0 for each problem
    by_row: bool = False  # whether each observation ends a problem of its own, with its own ridge
    spellings: tuple[str, str] = (AS_GIVEN, AS_GIVEN)  # of a and b: see `Argument`

    @classmethod
    def of(cls, signature: Signature) -> "Roles":
        design, observed, size = signature.design, signature.observed, signature.size
        named = ("a", design), ("b", observed), ("ridge", size)
        labels: dict[str, Any] = {key: x.label for key, x in named if x}
        kinds = {key: x.kind if x else "" for key, x in (("a", design), ("b", observed))}
        return cls(
            **labels,
            side=-1 if design and observed and observed.core == design.core[1:] else -2,
            square=kinds["a"] == "square",
            masked=tuple(key for key, kind in kinds.items() if kind not in ("square", "unmasked")),
            by_row=signature.is_by_row,
        )

    @property
    def arrays(self) -> tuple[str, str]:
        """How advice writes a and b, to index them."""
        return self.spellings[0].format(self.a), self.spellings[1].format(self.b)

    @property
    def line(self) -> str:
        return "row" if self.side == -2 else "column"


LSTSQ = Roles()


def check_axis(axis: int, name: str, shape: Shape) -> int:
    """The axis, counted from 0."""
    axis = check_integer("axis", axis)
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis={axis} is out of range for {name} of shape {shape}")
    return axis % len(shape)


def check_matrices(name: str, a: Shape, spelling: str, square: bool = False) -> None:
    if len(a) < 2:
        column = f"{spelling.format(name)}[:, None]" if a else f"[[{name}]]"
        mend = f"for a single {'column' if a else 'entry'}, pass {column}"
        raise ValueError(f"{name} must have shape (..., m, n), not {a}; {mend}")
    if square and a[-2] != a[-1]:
        raise ValueError(
            f"{name} must be square, of shape (..., n, n), not {a}; for other matrices, use "
            "lstsq or qr"
        )


def read_shapes(
    a: Shape, b: Shape, weights: Shape | None, ridge: Shape | None, axis: int | None, roles: Roles
) -> Lineup:
    check_matrices(roles.a, a, roles.spellings[0], roles.square)
    lined_a, lined_b, rows_axis = _line_up(a, b, axis, roles)
    m = a[roles.side]
    if lined_b[rows_axis] != m:
        raise ValueError(
            f"{roles.a} of shape {a} has {m} {roles.line}s, but {roles.b} of shape {b} has "
            f"{lined_b[rows_axis]} observations{_suggest(a, b, axis, roles)}"
        )
    grid = broadcast(lined_a[:-2], without(lined_b, rows_axis))
    if grid is None:
        raise ValueError(
            f"the batch axes of {roles.a}, of shape {a}, and of {roles.b}, of shape {b}, do not "
            f"broadcast{_suggest(a, b, axis, roles)}"
        )
    if weights is not None:
        weights, grid = _fit_weights(weights, grid, rows_axis, m, roles)
    if ridge is not None and roles.by_row:
        ridge, problems = _fit_ridge(ridge, inserted(grid, rows_axis, m), roles)
        if problems[rows_axis] != m:
            raise ValueError(f"ridge of shape {ridge} must have length 1 on axis {rows_axis}")
        grid = without(problems, rows_axis)
    elif ridge is not None:
        ridge, grid = _fit_ridge(ridge, grid, roles)
    return Lineup(grid, rows_axis, lined_a, lined_b, weights, ridge)


def _line_up(a: Shape, b: Shape, axis: int | None, roles: Roles) -> tuple[Shape, Shape, int]:
    """The shapes of `a` and `b` with an axis for each of the grid's, and the axis of b's rows."""
    if not b:
        raise ValueError(
            f"{roles.b} must hold the {a[roles.side]} observations of {roles.a}, of shape {a}, "
            "not a scalar"
        )
    if axis is not None:
        axis = check_axis(axis, roles.b, b)
        if len(a) > 2 and len(b) != len(a) - 1:
            raise ValueError(
                f"with axis=, {roles.b} must have one axis fewer than a batched {roles.a}, but "
                f"{roles.a} has shape {a} and {roles.b} {b}; leave axis out, or line the batch "
                "axes up by indexing with None"
            )
        return (1,) * (len(b) + 1 - len(a)) + a, b, axis
    if len(b) in (1, len(a) - 1):
        return a, (1,) * (len(a) - 1 - len(b)) + b, len(a) - 2
    if len(b) == len(a):
        return (*a[:-2], 1, *a[-2:]), b, len(a) - 2
    raise ValueError(
        f"{roles.b} of shape {b} fits no rule for {roles.a} of shape {a}: it must be 1-D, have one "
        f"axis fewer than {roles.a} (vectors) or as many (matrices){_suggest(a, b, axis, roles)}"
    )


def _suggest(a: Shape, b: Shape, axis: int | None, roles: Roles) -> str:
    """The call that was probably meant."""
    m, n = a[roles.side], a[-3 - roles.side]
    if len(a) == 2 or len(b) == len(a) - 1:
        for other in reversed(range(len(b))):
            if b[other] == m and (len(a) == 2 or broadcast(a[:-2], without(b, other)) is not None):
                named = -1 if other == len(b) - 1 else other
                return f"; for vectors along that axis of {roles.b}, pass axis={named}"
    if axis is None and 1 < len(b) < len(a) and b[-2] == m:
        index = "None, " * (len(a) - len(b))
        return f"; for matrices that share batch axes, pass {roles.arrays[1]}[{index}...]"
    if n != m and n in b and roles.if_transposed:
        return f"; {roles.if_transposed.format(a=roles.arrays[0])}"
    return (
        f"; give {roles.b} one observation for each {roles.line} of {roles.a}, and batch axes of "
        "equal length or length 1"
    )


def _fit_weights(
    weights: Shape, grid: Shape, axis: int, m: int, roles: Roles
) -> tuple[Shape, Shape]:
    if weights in ((m,), (1,)):
        return (*(1,) * axis, *weights, *(1,) * (len(grid) - axis)), grid
    if len(weights) == len(grid) + 1 and weights[axis] in (m, 1):
        stretched = broadcast(grid, without(weights, axis))
        if stretched is not None:
            return weights, stretched
    raise ValueError(
        f"weights of shape {weights} must have shape {(m,)}, or broadcast with {roles.b}'s "
        f"{inserted(grid, axis, m)} on as many axes, with the {m} observations on axis {axis}; "
        f"weights never add axes, so add any that are missing, to them or to {roles.b}, by "
        "indexing with None"
    )


def _fit_ridge(ridge: Shape, grid: Shape, roles: Roles) -> tuple[Shape, Shape]:
    if not ridge:
        return (1,) * len(grid), grid
    stretched = broadcast(grid, ridge)
    if stretched is None:
        raise ValueError(
            f"{roles.ridge} of shape {ridge} must be a scalar, or broadcast with the problems' "
            f"{grid} on as many axes; it is never per coefficient or point, and to try several "
            f"values on one problem, pass {roles.arrays[roles.a != 'a']}[None]"
        )
    return ridge, stretched
