"""Tests of linear hypotheses about the coefficients, and their results."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpulls._core.array_types import ArrayT
from gpulls._core.arrays import Array, Namespace, namespace, to_numpy
from gpulls._core.notices import warn
from gpulls._core.records.result import Result, record
from gpulls._fits.regression.spread import Spread
from gpulls._intake.arguments import read_argument
from gpulls._intake.pairing.labels import Along, LabelWarning, axes_of
from gpulls._intake.pairing.matching import by_names
from gpulls._portable.elementary import is_complex, nan_unless
from gpulls._portable.statistics import fisher, student

_DEPENDENT = 1e-12  # rows of norm 1 that leave no more than this beside the others add nothing


class _Test(Result[ArrayT]):
    @classmethod
    def _completed(cls, given: dict[str, Any]) -> dict[str, Any]:
        if "log_pvalues" in given:
            return given
        with np.errstate(divide="ignore"):
            return given | {"log_pvalues": namespace(p := given["pvalues"]).log(p)[...]}


@record
class TTestResult(_Test[ArrayT]):
    """What the `t_test` of a fit returns. Several contrasts lie in place of the coefficients.

    Attributes
    ----------
    effect, stderr
        c·coef, and its standard error. Both are NaN if the data do not determine the contrast.
    tvalues, pvalues
        (effect − value) / stderr, and the chance of so large a |t| if the effect were that value.
        They are NaN too where the rounding of `y` can explain the difference.
    status
        That of the fit.
    log_pvalues
        The natural logarithms of `pvalues`, which keep their digits where those underflow.
    """

    effect: ArrayT
    stderr: ArrayT
    tvalues: ArrayT
    pvalues: ArrayT
    status: ArrayT
    log_pvalues: ArrayT = None  # type: ignore[assignment]

    _dims: ClassVar[dict[str, tuple[str, ...]]] = dict.fromkeys(
        ("effect", "stderr", "tvalues", "pvalues", "log_pvalues"), ("contrast",)
    )


@record
class FTestResult(_Test[ArrayT]):
    """What the `f_test` of a fit returns, with one entry for each problem.

    Attributes
    ----------
    fvalues, pvalues
        Wald's F, and the chance of so large an F if all the hypotheses held. NaN if the data do not
        determine every contrast, or their covariance is singular, as with too few clusters.
    status
        That of the fit.
    log_pvalues
        The natural logarithms of `pvalues`, which keep their digits where those underflow.
    """

    fvalues: ArrayT
    pvalues: ArrayT
    status: ArrayT
    log_pvalues: ArrayT = None  # type: ignore[assignment]


class Hypotheses(NamedTuple):
    """The claims that c·x = value, on the host and in double precision."""

    c: Array  # (q, p)
    value: Array  # (q,)
    is_one: bool  # whether the caller's c was a vector

    def independent(self) -> "Hypotheses":
        """Without the rows that follow from earlier ones."""
        peaks = np.abs(self.c).max(axis=0, initial=0)
        rows = np.column_stack([self.c / np.where(peaks, peaks, 1), self.value])
        basis: list[Array] = []
        kept = []
        for i, row in enumerate(rows):
            size, terms = np.linalg.norm(row[:-1]), abs(row[-1])
            for unit in basis * 2:  # twice, so that what is left is orthogonal
                share = np.vdot(unit[:-1], row[:-1])
                row, terms = row - share * unit, terms + size * abs(unit[-1])
            if (left := np.linalg.norm(row[:-1])) > _DEPENDENT * size:
                basis.append(row / left)
                kept.append(i)
            elif abs(row[-1]) > _DEPENDENT * terms:
                raise ValueError(
                    f"row {i} of c follows from those before it, but its value does not; drop it"
                )
        if not kept:
            raise ValueError("c has no row that is not zero; give it a hypothesis to test")
        return Hypotheses(self.c[kept], self.value[kept], False)


def _by_names(rows: Array, along: Along, names: Sequence[Any], is_named: bool) -> Array:
    """Labels that are all among the `names` of the coefficients pick those, and the rest get 0."""
    labels = [along.labels[i] for i in range(len(along.labels))] if along.labels else []
    if labels == list(range(len(labels))):
        return rows
    if not (unknown := [label for label in labels if label not in names]):
        return rows @ np.array([[label == name for name in names] for label in labels], float)
    said = f"c names {unknown}, which are not among the coefficients {list(names)}"
    if any(x in names and names.index(x) != i for i, x in enumerate(labels)):
        raise ValueError(f"{said}; correct those names, or drop them")
    if is_named and len(labels) == len(names):
        warn(
            f"{said}, so it is read by position; to keep that, pass numpy.asarray(c)", LabelWarning
        )
    return rows


def _from_mappings(c: Any, names: Sequence[Any]) -> Any:
    """A mapping from names is a contrast, in which those that are left out are 0."""
    if isinstance(c, list | tuple) and any(isinstance(row, Mapping) for row in c):
        return [_from_mappings(row, names) for row in c]
    if not isinstance(c, Mapping):
        return c
    if unknown := [name for name in c if name not in names]:
        raise ValueError(
            f"c names {unknown}, which are not among the coefficients {list(names)}; correct those "
            "names, or drop them"
        )
    if any(map(np.ndim, c.values())):
        raise ValueError("c must map each name to one number; for several, pass a list of mappings")
    return [c.get(name, 0) for name in names]


def read_hypotheses(
    c: Any, value: Any, names: Sequence[Any], is_named: bool, is_complex: bool
) -> Hypotheses:
    """`is_named` says whether the names are the caller's own."""
    *first, last = axes_of(c := _from_mappings(c, names)) or [Along(None)]
    if first and (tests := first[0].labels):
        value = by_names("value", value, 0, "the rows of c", [tests[i] for i in range(len(tests))])
    rows, value = (to_numpy(read_argument(*x).unmasked(x[0])) for x in (("c", c), ("value", value)))
    rows, p = _by_names(rows, last, names, is_named), len(names)
    if rows.ndim not in (1, 2) or rows.shape[-1] != p:
        raise ValueError(
            f"c must have shape ({p},) or (q, {p}), not {rows.shape}; give it an entry for each "
            "coefficient, and the first for the intercept if there is one"
        )
    c = np.atleast_2d(rows)
    if value.shape not in ((), (1,), c.shape[:1]):
        raise ValueError(f"value must be a scalar or have shape {c.shape[:1]}, not {value.shape}")
    for name, x in (("c", c), ("value", value)):
        if not np.isfinite(x).all() or (x.dtype.kind == "c" and not is_complex):
            raise ValueError(f"{name} must be finite, and real unless the fit is complex")
    kind = complex if is_complex else float
    return Hypotheses(c.astype(kind), np.broadcast_to(value.astype(kind), len(c)), rows.ndim == 1)


def log_two_tails(xp: Namespace, t: Array, dof: Array) -> Array:
    size, dof = xp.astype(xp.abs(t), xp.float64), xp.astype(dof, xp.float64)
    if is_complex(xp, t):  # |t|² is F(2, 2·dof)
        return fisher.log_upper_tail(xp, size * size, 2, 2 * dof)
    return student.log_two_tails(xp, size, dof)


class Evidence(NamedTuple):
    """What the tests need of a chunk of fits, with the coefficients on the last axis."""

    coef: Array
    dof: Array
    blur: Array | None  # as in `Regression`
    spread: Spread

    def _effects(self, xp: Namespace, c: Array, value: Array) -> tuple[Any, Array, Array]:
        """The images of the contrasts, their effects, and whether rounding explains the rest."""
        image = self.spread.image(xp, c)
        coef, rows = xp.astype(self.coef, c.dtype, copy=False), xp.reshape(c, c.shape[-2:])
        # For one contrast, to wake the threads of BLAS takes longer than the sum.
        is_slight = xp is np and len(rows) == 1
        effect = np.einsum("...p,qp", coef, rows) if is_slight else coef @ rows.mT
        effect = xp.where(xp.isnan(image.size), math.nan, effect)
        if self.blur is None:
            return image, effect, xp.zeros_like(effect, dtype=xp.bool)
        return image, effect, xp.abs(effect - value) <= self.blur[..., None] * image.size

    def t_test(self, xp: Namespace, c: Array, value: Array) -> tuple[Array, ...]:
        """The fields of a `TTestResult`, each (..., q)."""
        image, effect, is_rounding = self._effects(xp, c, value)
        stderr, excess = self.spread.errors(xp, image), effect - value
        stderr = xp.where(is_rounding & (stderr < xp.abs(excess)), xp.abs(excess), stderr)
        t = xp.where(is_rounding, math.nan, excess / stderr)
        log_p = log_two_tails(xp, t, shared(xp, self.dof)[..., None])
        return effect, stderr, t, xp.exp(log_p), log_p

    def f_test(self, xp: Namespace, c: Array, value: Array) -> tuple[Array, ...]:
        image, effect, is_rounding = self._effects(xp, c, value)
        q, parts = c.shape[-2], 1 + is_complex(xp, c)
        f = self.spread.distance(xp, image, effect - value) / q
        f = nan_unless(xp, ~xp.all(is_rounding, axis=-1), f)
        dof = xp.astype(shared(xp, self.dof), xp.float64)
        log_p = fisher.log_upper_tail(xp, f, parts * q, parts * dof)
        return f, xp.exp(log_p), log_p


def shared(xp: Namespace, dof: Array) -> Array:
    """One entry if all that are known agree, which saves most of the work on a distribution."""
    if (
        xp is not np
        or not dof.size
        or (most := np.fmax.reduce(dof, None)) != np.fmin.reduce(dof, None)
    ):
        return dof
    return np.full((1,) * dof.ndim, most)
