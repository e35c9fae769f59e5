"""A fit for each group of a long table, and rolling windows."""

from functools import partial
from typing import Any

import numpy as np
from racing.race import CHECKED, Data, Prepares, Race, Ready, Side, variant

from races.arrays import Shape, on
from races.solves import threads

DAYS, WINDOW = 2520, 252


def groups(count: int, columns: int = 1, least: int = 6, is_shuffled: bool = False) -> Data:
    """Their sizes follow a Pareto distribution, up to 3,000, with a mean of about 33."""
    rng = np.random.default_rng(0)
    quantiles = rng.permutation(np.arange(0.5, count)) / count
    keys = np.repeat(
        np.arange(count), np.minimum(least * quantiles ** (-1 / 1.1), 3000).astype(int)
    )
    keys, a = (
        rng.permutation(keys) if is_shuffled else keys,
        rng.normal(size=(columns, len(keys))).T,
    )
    return {"key": keys, "a": a, "x": a[:, 0], "y": a.sum(axis=1) + rng.normal(size=len(keys))}


def returns(count: int) -> Data:
    """As a wide table; and as a long one, asset by asset, whose dates are five of each seven."""
    rng, days = np.random.default_rng(0), np.busday_offset("2010-01-04", np.arange(DAYS))
    market = rng.standard_normal(DAYS)
    wide = market[:, None] + rng.standard_normal((DAYS, count))
    long = {"x": np.tile(market, count), "y": wide.T.ravel(), "date": np.tile(days, count)}
    more = {"market": market, "wide": wide, "YEAR": np.timedelta64(352, "D")}
    return long | more | {"key": np.repeat(np.arange(count), DAYS)}


@Prepares
def by_duckdb(key: Any, x: Any, y: Any) -> Ready:
    import duckdb

    database = duckdb.connect(config={"threads": threads()})
    database.register("given", {"key": key, "x": x, "y": y})
    database.execute("create table data as select * from given")
    query = "select key, regr_intercept(y, x) a, regr_slope(y, x) b from data group by key"
    return Ready(
        lambda: database.sql(query).fetchnumpy(),
        lambda found: np.c_[found["a"], found["b"]][np.argsort(found["key"])],
    )


def _by_key(key: Any, a: Any, y: Any) -> tuple[Any, list[str]]:
    import polars

    columns = {f"x{j}": x for j, x in enumerate(a.T)}
    table = polars.DataFrame({"key": key, "y": y, **columns}).rechunk().set_sorted("key")
    return table.lazy().group_by("key"), [*columns]


@Prepares
def by_polars_ds(key: Any, a: Any, y: Any) -> Ready:
    """With the plain standard errors, which are less work, as it raises for HC3 by groups."""
    import polars_ds

    each, names = _by_key(key, a, y)
    report = polars_ds.lin_reg_report(*names, target="y", add_bias=True).alias("fit")
    return Ready(
        each.agg(report).collect,
        lambda x: np.array([terms[0]["beta"] for terms in x.sort("key")["fit"][:CHECKED]]),
    )


@Prepares
def rolling_by_polars_ols(a: Any, b: Any) -> Ready:
    import polars
    import polars_ols  # noqa: F401

    count, m, n = a.shape
    each, names = _by_key(np.repeat(np.arange(count), m), a.reshape(-1, n), b.ravel())
    how = {"window_size": WINDOW, "min_periods": WINDOW, "mode": "coefficients"}
    fit = polars.col("y").least_squares.rolling_ols(*names, **how)
    return Ready(
        each.agg(fit).collect,
        lambda x: x.sort("key")["coefficients"].list.last().struct.unnest().to_numpy(),
    )


def rolling_by_statsmodels(a: Any, b: Any) -> Any:
    from statsmodels.regression.rolling import RollingOLS

    models = (RollingOLS(y, x, WINDOW, missing="skip") for x, y in zip(a, b, strict=True))
    return np.array([model.fit(params_only=True).params[-1] for model in models])


def _in_windows(terms: Any, axis: int = 0) -> Any:
    sums = np.moveaxis(np.cumsum(terms, axis=axis), axis, 0)
    return sums[WINDOW:] - sums[:-WINDOW]


def rolling_by_sums(a: Any, b: Any) -> Any:
    gram, moments = (
        _in_windows(a[..., None] * x, 1) for x in (a[..., None, :], b[..., None, None])
    )
    return np.linalg.solve(gram, moments)[-1, :, :, 0]


def betas_by_sums(market: Any, wide: Any) -> Any:
    of_x, of_xx = _in_windows(market)[:, None], _in_windows(market * market)[:, None]
    of_y, spread = _in_windows(wide), of_xx - of_x * of_x / WINDOW
    joint = _in_windows(market[:, None] * wide) - of_x / WINDOW * of_y
    slope = joint / spread
    rss = _in_windows(wide * wide) - of_y * of_y / WINDOW - slope * joint
    error = np.sqrt(rss / ((WINDOW - 2) * spread))
    fields = (of_y - slope * of_x) / WINDOW, slope, error * np.sqrt(of_xx / WINDOW), error
    return np.transpose([each[-1] for each in fields[2:]])


@Prepares
def betas_by_polars(key: Any, x: Any, y: Any) -> Ready:
    import polars

    table = polars.DataFrame({"key": key, "x": x, "y": y}).set_sorted("key")
    slope = polars.rolling_cov("x", "y", window_size=WINDOW) / polars.col("x").rolling_var(WINDOW)
    return Ready(
        lambda: table.select(slope.over("key")), lambda x: x["x"].to_numpy()[DAYS - 1 :: DAYS]
    )


_LINES, _DUCKDB = "polyfit(x, y, 1, groups=key).coef", Side("DuckDB", by_duckdb)
_BETAS = f"rolling_regress(x, y, {{}}, groups=key).coef[{DAYS - 1} :: {DAYS}, 1]"
_SUMS = Side("running sums in NumPy", rolling_by_sums)

LINES = Race("a line for each group", groups, 100_000, _LINES, (_DUCKDB,))
ROLLING = on(
    Shape(DAYS, 4),
    "`rolling_lstsq`",
    f"rolling_lstsq(a, b, {WINDOW}).x[:, -1]",
    Side("statsmodels", rolling_by_statsmodels, 5),
    Side("polars-ols", rolling_by_polars_ols),
    _SUMS,
    count=100,
    on_gpu=True,
)
RACES = (
    LINES,
    LINES._replace(job="a line for each shuffled group", data=partial(groups, is_shuffled=True)),
    Race(
        "5 regressors and HC3 errors for each group",
        partial(groups, columns=5, least=7),
        5000,
        'regress(a, y, groups=key, cov_type="HC3").coef[:, 1]',
        (Side("polars-ds", by_polars_ds),),
    ),
    ROLLING,
    on(
        Shape(DAYS, 4),
        "`rolling_regress`",
        f"rolling_regress(a, b, {WINDOW}, intercept=False).coef[:, -1]",
        _SUMS,
        count=100,
        on_gpu=True,
    ),
    Race(
        "rolling betas with their errors",
        returns,
        400,
        f"rolling_regress(market, wide, {WINDOW}, axis=0).stderr[-1]",
        (_SUMS._replace(run=betas_by_sums),),
    ),
    Race(
        "rolling betas in a long table",
        returns,
        400,
        _BETAS.format(WINDOW),
        (Side("polars, for the slope alone", betas_by_polars),),
    ),
    Race(
        "rolling betas by dates",
        returns,
        400,
        _BETAS.format("YEAR, times=date"),
        (variant("gpulls by rows", _BETAS.format(WINDOW), 1e-7),),
    ),
)
