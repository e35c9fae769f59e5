"""The jobs of analysis_jobs.py, design_jobs.py and limit_jobs.py, with their peers."""

from collections.abc import Callable

import numpy as np
from tables import figure, markdown

JOBS = {
    "sorted": ("a line for each group, sorted keys", {"duckdb": "DuckDB"}),
    "shuffled": ("the same, shuffled", {"duckdb": "DuckDB"}),
    "HC3": ("5 regressors and HC3 errors", {"polars_ds": "polars-ds", "polars_ols": "polars-ols"}),
    "betas": ("rolling betas with errors", {"numpy": "running sums in NumPy"}),
    "panel": ("the same in a long table", {"polars": "polars, the slope alone"}),
    "dates": ("the same by dates", {"gpulls_by_rows": "gpulls, by rows"}),
    "contrast": ("a contrast for each voxel", {"nilearn": "nilearn"}),
}
_PLAIN = {"gpulls_plain": "gpulls, without it"}
DESIGNS = {
    "scan": ("10,000 int8 columns beside 10 controls", {"numpy": "NumPy, by projection"}),
    "gaps": ("the same, with 2% masked", {"gpulls_plain": "gpulls, with none"}),
    "traits": ("1,000 such columns against 200 responses", {"numpy": "NumPy, by projection"}),
    "ar1": ("AR(1) noise", {"numpy": "NumPy, by Gram matrices", "nilearn": "nilearn"}),
    "HAC": (
        "HAC errors with 4 lags",
        {"numpy_with_cov": "NumPy, with `cov`", "numpy": "NumPy, the errors alone"},
    ),
    "wide": ("a ridge, 100×1200", {"scikit_learn": "scikit-learn"}),
    "targets": ("a ridge, 200×2000 with 500 targets", {"scikit_learn": "scikit-learn"}),
    "dummies": ("genes with all the dummies", {"gpulls_plain": "gpulls, with levels dropped"}),
    "empty": ("genes whose gaps empty a level", {"gpulls_plain": "gpulls, with no gaps"}),
    "months": (
        "240 months, with industries absorbed",
        {"gpulls_plain": "gpulls, with dummies", "pyfixest": "pyfixest"},
    ),
    "two ways": ("one panel, with firms and months absorbed", {"pyfixest": "pyfixest"}),
    "ridge": ("32×8 with a ridge", _PLAIN),
    "exact": ("32×8 with an exact fit", _PLAIN),
    "times": ("32×8 with a column of dates", _PLAIN),
    "HC3": ("32×8 with HC3 errors", _PLAIN),
}
_LOOP = {"scipy": "a loop over SciPy's `nnls`"}
_HEAVY = {"scipy": "SciPy's `nnls`, with a heavy row"}
LIMITS = {
    "T2": ("2,000 T2 spectra, 32×60", _LOOP),
    "T2 ridge": ("the same at 32×120, with a ridge", {"scipy": "the same, stacked"}),
    "index": ("one 252×300 portfolio that tracks an index", _HEAVY),
    "risk": ("the same with the least risk", _HEAVY),
    "lone": ("one 200×100 problem", {"scipy": "SciPy's `nnls`"}),
    "lasso": ("a lasso for 5,000 targets, 200×40", {"scikit_learn": "scikit-learn"}),
    "isotonic": (
        "2,000 series of 24 points that never fall",
        {"scipy": "a loop over SciPy's `isotonic_regression`"},
    ),
}
# The first rounds ρ, and the second stops early.
_LOOSER = {("ar1", "nilearn"): 0.05, ("lasso", "scikit_learn"): 1e-3}
ROUNDS, SLOW = 3, 2.0  # a peer that takes more seconds than this has one round


def table(measure: Callable[[str, str], list[dict]], jobs: dict = JOBS) -> str:
    """`measure` gives the reports of a job and a side, one for each number of threads."""
    rows = []
    for job, (label, peers) in jobs.items():
        reports: dict[str, list[dict]] = {side: [] for side in ("gpulls", *peers)}
        for side in [*reports] * ROUNDS:
            if not reports[side] or reports[side][0]["time"] < SLOW:
                reports[side] += measure(job, side)
        ours, *theirs = (min(each, key=lambda x: x["time"]) for each in reports.values())
        for (side, name), peer in zip(peers.items(), theirs, strict=True):
            tolerance = _LOOSER.get((job, side), 1e-7)
            np.testing.assert_allclose(ours["answers"], peer["answers"], tolerance, err_msg=name)
            times = figure(1e3 * ours["time"]), name, figure(1e3 * peer["time"])
            rows.append([label, *times, figure(peer["time"] / ours["time"])])
    return markdown(["job", "gpulls, ms", "peer", "ms", "times faster"], rows)
