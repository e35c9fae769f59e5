"""Times one job of an analyst for one side: analysis_jobs.py JOB SIDE. It prints a line of JSON.

Each side starts from the data in its own kind of table or array.
"""

import json
import os
import re
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, TypeAlias

import numpy as np

GROUPS, LEAST, MOST, TAIL = 100_000, 6, 3000, 1.1  # which make 3.3 million rows
SCANS, TERMS, VOXELS = 200, 20, 100_000
ASSETS, DAYS, LISTED, WINDOW = 400, 2520, 2250, 252  # a long table has so many days of each asset
SECONDS, CHECKED = 2.0, 5

# The timed call, and what takes its answer to a few numbers on which both sides must agree.
Timed: TypeAlias = tuple[Callable[[], Any], Callable[[Any], Any]]


def long_table(job: str) -> tuple[dict[str, Any], list[str]]:
    """The sizes of its groups follow a Pareto distribution."""
    rng = np.random.default_rng(0)
    quantiles = rng.permutation(np.arange(0.5, GROUPS)) / GROUPS
    sizes = np.minimum(LEAST * quantiles ** (-1 / TAIL), MOST).astype(int)
    keys = np.repeat(np.arange(GROUPS), sizes)
    if job == "shuffled":
        keys = rng.permutation(keys)
    if job == "HC3":  # polars-ds raises for a group that has no degree of freedom
        keys = keys[sizes[keys] > LEAST]
    a = {f"x{j}": rng.standard_normal(len(keys)) for j in range(5 if job == "HC3" else 1)}
    return {"key": keys, "y": sum(a.values()) + rng.standard_normal(len(keys)), **a}, [*a]


def voxels() -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    design = np.c_[rng.standard_normal((SCANS, TERMS - 1)), np.ones(SCANS)]
    return design, rng.standard_normal((SCANS, VOXELS)), np.r_[1.0, -1, [0] * (TERMS - 2)]


def returns() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    market = rng.standard_normal(DAYS)
    return market, market[:, None] + rng.standard_normal((DAYS, ASSETS))


def panel() -> dict[str, Any]:
    """Asset by asset. The dates are five of each seven."""
    (market, y), days = returns(), np.busday_offset("2010-01-04", np.arange(LISTED))
    columns = {"x": np.tile(market[:LISTED], ASSETS), "y": y[:LISTED].T.ravel()}
    return columns | {"key": np.repeat(np.arange(ASSETS), LISTED), "date": np.tile(days, ASSETS)}


def by_windows(job: str) -> Timed:
    import gpulls

    if job == "betas":
        market, y = returns()
        return (
            lambda: gpulls.rolling_regress(market, y, WINDOW, axis=0),
            lambda x: np.c_[x.coef[-1], x.stderr[-1]],
        )
    table = panel()
    more = {"window": WINDOW}
    if job == "dates":  # which has as many rows on the last day of the week
        more = {"window": np.timedelta64(352, "D"), "times": table["date"]}
    return (
        lambda: gpulls.rolling_regress(table["x"], table["y"], groups=table["key"], **more),
        lambda x: x.coef[LISTED - 1 :: LISTED, 1],
    )


def gpulls_by_rows(_: str) -> Timed:
    return by_windows("panel")


def numpy(_: str) -> Timed:
    x, y = returns()

    def in_windows(terms: Any) -> Any:
        sums = np.cumsum(terms, axis=0)
        return sums[WINDOW:] - sums[:-WINDOW]

    def betas() -> Any:
        of_x, of_xx = in_windows(x)[:, None], in_windows(x * x)[:, None]
        of_y, spread = in_windows(y), of_xx - of_x * of_x / WINDOW
        joint = in_windows(x[:, None] * y) - of_x / WINDOW * of_y
        slope = joint / spread
        rss = in_windows(y * y) - of_y * of_y / WINDOW - slope * joint
        error = np.sqrt(rss / ((WINDOW - 2) * spread))
        return (of_y - slope * of_x) / WINDOW, slope, error * np.sqrt(of_xx / WINDOW), error

    return betas, lambda found: np.transpose([each[-1] for each in found])


def polars(_: str) -> Timed:
    import polars

    table = polars.DataFrame(panel()).set_sorted("key")
    slope = polars.rolling_cov("x", "y", window_size=WINDOW) / polars.col("x").rolling_var(WINDOW)
    return lambda: table.select(slope.over("key")), lambda x: x["x"][LISTED - 1 :: LISTED]


def gpulls(job: str) -> Timed:
    import gpulls

    if job in ("betas", "panel", "dates"):
        return by_windows(job)
    if job == "contrast":
        design, y, c = voxels()
        return lambda: gpulls.regress(design, y, intercept=False).t_test(c), lambda x: x.pvalues
    table, names = long_table(job)
    keys, y, a = table["key"], table["y"], np.array([table[name] for name in names]).T
    if job == "HC3":
        return lambda: gpulls.regress(a, y, groups=keys, cov_type="HC3"), lambda x: x.coef[:, 1]
    return lambda: gpulls.polyfit(a[:, 0], y, 1, groups=keys), lambda x: x.coef


def duckdb(job: str) -> Timed:
    import duckdb

    rows = long_table(job)[0]  # noqa: F841, as DuckDB finds it by its name
    database = duckdb.connect(config={"threads": os.environ.get("OMP_NUM_THREADS", "1")})
    database.execute("create table data as select * from rows")
    query = "select key, regr_intercept(y, x0) a, regr_slope(y, x0) b from data group by key"
    return (
        lambda: database.sql(query).fetchnumpy(),
        lambda x: np.c_[x["a"], x["b"]][np.argsort(x["key"])],
    )


def polars_ds(job: str) -> Timed:
    """With the plain standard errors, which are less work, as it raises for HC3 by groups."""
    import polars
    import polars_ds

    columns, names = long_table(job)
    table = polars.DataFrame(columns).set_sorted("key")
    report = polars_ds.lin_reg_report(*names, target="y", add_bias=True).alias("fit")
    return (
        lambda: table.group_by("key").agg(report),
        lambda x: [terms[0]["beta"] for terms in x.sort("key")["fit"][:CHECKED]],
    )


def polars_ols(job: str) -> Timed:
    """With the plain standard errors, as it has no others."""
    import polars
    import polars_ols  # noqa: F401

    columns, names = long_table(job)
    table, y = polars.DataFrame(columns).set_sorted("key"), polars.col("y")
    report = y.least_squares.ols(*names, add_intercept=True, mode="statistics").alias("fit")
    return (
        lambda: table.group_by("key").agg(report),
        lambda x: [fit["coefficients"][0] for fit in x.sort("key")["fit"][:CHECKED]],
    )


def nilearn(_: str) -> Timed:
    from nilearn.glm import OLSModel
    from scipy.stats import t

    design, y, c = voxels()

    def test() -> Any:
        found = OLSModel(design).fit(y).Tcontrast(c, store=("t", "effect", "sd"))
        return 2 * t.sf(np.abs(found.t), found.df_den)

    return test, np.ravel


def main(sides: dict[str, Any], job: str, side: str) -> None:
    call, answers = sides[side](job)
    times: list[float] = []
    while sum(times) < SECONDS:
        start = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - start)
    checked = np.asarray(answers(found))[:CHECKED].tolist()
    name = re.sub("_(by_rows|plain|with_cov)$", "", side).replace("_", "-")
    print(
        json.dumps({"time": min(times), "answers": checked, "version": f"{name} {version(name)}"})
    )


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
