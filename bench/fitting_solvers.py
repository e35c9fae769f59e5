"""The contestants for fitting, and the check of their answers.

Each is named for a library and a job. It takes the job's inputs, and returns a call to time and
what turns that call's answer into an array. So no peer pays for making or reading its own tables.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

WINDOW = 252

Entry = tuple[Callable[[], Any], Callable[[Any], np.ndarray]]


def gpulls_polyfit(t: Any, y: Any) -> Entry:
    import gpulls

    return lambda: gpulls.polyfit(t, y, 1, axis=-1, nan_policy="omit").coef, np.asarray


def gpulls_rolling(a: Any, b: Any) -> Entry:
    import gpulls

    return lambda: gpulls.rolling_lstsq(a, b, WINDOW).x, np.asarray


def gpulls_expanding(a: Any, b: Any) -> Entry:
    import gpulls

    return lambda: gpulls.rolling_lstsq(a, b, None).x, np.asarray


def gpulls_nnls(a: Any, b: Any) -> Entry:
    import gpulls

    return lambda: gpulls.nnls(a, b).x, np.asarray


def numpy_polyfit(t: Any, y: Any) -> Entry:
    def loop() -> list:
        return [np.polyfit(t[seen], x[seen], 1) for x, seen in zip(y, ~np.isnan(y), strict=True)]

    return loop, np.fliplr


def xarray_polyfit(t: Any, y: Any) -> Entry:
    import xarray

    series = xarray.DataArray(y, {"t": t}, ("series", "t"))
    return lambda: series.polyfit(
        "t", 1, skipna=True
    ), lambda x: x.polyfit_coefficients.values[::-1].T


def statsmodels_rolling(a: Any, b: Any) -> Entry:
    from statsmodels.regression.rolling import RollingOLS

    def loop() -> list:
        models = (RollingOLS(y, x, WINDOW, missing="skip") for x, y in zip(a, b, strict=True))
        return [model.fit(params_only=True).params for model in models]

    return loop, np.array


def scipy_nnls(a: Any, b: Any) -> Entry:
    from scipy.optimize import nnls

    return lambda: [nnls(x, y)[0] for x, y in zip(a, b, strict=True)], np.array


def _by_series(a: Any, b: Any, method: str, **keywords: Any) -> Entry:
    """A long table, sorted by series and with the gaps already dropped."""
    import polars as pl
    import polars_ols  # noqa: F401

    seen, names = ~np.isnan(b), [f"x{j}" for j in range(a.shape[-1])]
    columns = dict(zip(names, np.broadcast_to(a, (*b.shape, len(names)))[seen].T, strict=True))
    table = pl.DataFrame({"series": seen.nonzero()[0], "y": b[seen], **columns})
    groups = table.rechunk().set_sorted("series").lazy().group_by("series")
    fit = getattr(pl.col("y").least_squares, method)(*names, mode="coefficients", **keywords)

    def to_array(found: Any) -> np.ndarray:
        found = found.sort("series")["coefficients"]
        if method == "rolling_ols":
            return found.explode().struct.unnest().to_numpy().reshape(*b.shape, -1)
        return found.struct.unnest().to_numpy()

    return groups.agg(fit).collect, to_array


def polars_polyfit(t: Any, y: Any) -> Entry:
    return _by_series(np.vander(t, 2, increasing=True), y, "ols", solve_method="chol")


def polars_rolling(a: Any, b: Any) -> Entry:
    return _by_series(a, b, "rolling_ols", window_size=WINDOW, min_periods=WINDOW)


def polars_expanding(a: Any, b: Any) -> Entry:
    return _by_series(a, b, "rolling_ols", window_size=b.shape[1], min_periods=a.shape[2])


def check(kind: str, x: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """For one series, by NumPy."""
    if kind == "polyfit":
        expected = np.polyfit(a[~np.isnan(b)], b[~np.isnan(b)], 1)[::-1]
    elif kind in ("rolling", "expanding"):
        first = -WINDOW if kind == "rolling" else 0
        x, expected = x[-1], np.linalg.lstsq(a[first:], b[first:])[0]
    else:  # the answer on the positive columns, unless another column would lower rss
        expected = np.zeros_like(x)
        expected[x > 0] = np.linalg.lstsq(a[:, x > 0], b)[0]
        np.testing.assert_array_less(a.T @ (b - a @ expected), 1e-9)
    np.testing.assert_allclose(x, expected, rtol=1e-8, atol=1e-9)
