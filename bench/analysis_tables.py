"""Long tables by groups, rolling betas, and a contrast for each voxel."""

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
ROUNDS, SLOW = 3, 2.0  # a peer that takes more seconds than this has one round


def table(measure: Callable[[str, str], list[dict]]) -> str:
    """`measure` gives the reports of a job and a side, one for each number of threads."""
    rows = []
    for job, (label, peers) in JOBS.items():
        reports: dict[str, list[dict]] = {side: [] for side in ("gpulls", *peers)}
        for side in [*reports] * ROUNDS:
            if not reports[side] or reports[side][0]["time"] < SLOW:
                reports[side] += measure(job, side)
        ours, *theirs = (min(each, key=lambda x: x["time"]) for each in reports.values())
        for name, peer in zip(peers.values(), theirs, strict=True):
            np.testing.assert_allclose(ours["answers"], peer["answers"], rtol=1e-7, err_msg=name)
            times = figure(1e3 * ours["time"]), name, figure(1e3 * peer["time"])
            rows.append([label, *times, figure(peer["time"] / ours["time"])])
    return markdown(["job", "gpulls, ms", "peer", "ms", "times faster"], rows)
