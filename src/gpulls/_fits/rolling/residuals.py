"""The residual of each row under its own window, and under the window of the row before."""

import math
from typing import NamedTuple

import numpy as np

from gpulls._core.arrays import Array
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks, cut, scan_entries
from gpulls._core.options import is_rehearsal
from gpulls._core.precision import DOUBLE
from gpulls._core.records.outputs import Field, Outputs
from gpulls._fits.regression.answers import Setting
from gpulls._intake.grouping.groups import Groups


class _Residuals(NamedTuple):
    residuals: Array
    forecast_errors: Array


def residuals_of(batch: Batch, fitted: Outputs, groups: Groups, task: Setting) -> dict[str, Array]:
    """They are found in double precision, as the terms of a fitted value may cancel."""
    home, xp, out, wide = fitted.home, fitted.home.xp, fitted.arrays, task.precision | DOUBLE
    outputs = fitted.more(_Residuals(*[Field((), task.precision)] * 2))
    parts = [out.coef, *([] if task.precision.double else [out.remainder])]
    before, axes = groups.rows_before(), len(batch.grid)

    def errors(rows: Batch, where: tuple[slice, ...], windows: Array | slice) -> Array:
        def own(x: Array) -> Array:
            x = cut(x, where)
            if isinstance(windows, slice) or xp is np:
                return home.put(x[(*(slice(None),) * axes, windows, ...)], wide)
            return home.put(xp.take(x, home.put(windows), axis=axes), wide)

        coef, a = sum(map(own, parts[1:]), own(parts[0])), home.put(rows.a, wide)
        found = home.put(rows.b, wide)
        if task.intercept:
            found = found - (own(out.level) if task.offsets else coef[..., 0])
        for j in range(batch.n):
            found = found - a[..., j] * coef[..., j + task.intercept]
        weights = rows.weights_with_masks(home)
        return found if weights is None else xp.where(weights != 0, found, math.nan)

    boxes = chunks(outputs.grid, scan_entries(out.coef) // (batch.n + 1))
    with home.activate():
        for *where, span in () if is_rehearsal() or 0 in outputs.grid else boxes:
            index = tuple(where)
            rows = batch.part(index).rows_between(span.start, span.stop)
            earlier = errors(rows, index, np.maximum(before[span], 0))
            earlier = xp.where(home.put(before[span] >= 0), earlier, math.nan)
            found = (home.put(x, task.precision) for x in (errors(rows, index, span), earlier))
            outputs.write((*index, span), tuple(found))
    return dict(outputs.result()._asdict())
