"""Prints counts for each kernel, from NVRTC and from runs of its PTX for sm_80 on the host.

Threads, instructions and bytes are for each problem, and warps are those that a multiprocessor
holds. The bytes spilled leave out what windows keep in local memory by design. Only the kernels
that read by rows have their bytes counted, and a shared matrix counts for each team that reads it.
"""

import argparse
import json

from stand_in.calls import (
    attempt_launches,
    curve_launches,
    factor_launches,
    launches,
    reweighted_launches,
    stretch_launches,
    sweep_launches,
)
from stand_in.counts import counted

SHAPES = ["8x3", "16x4", "32x8", "64x16", "128x32", "500x6", "256x64"]
SHAPES += ["11x3", "23x5", "47x11", "90x23", "181x45", "5x9"]
OTHERS = {
    "32×8, weights": (launches, 32, 8, {"weighted": True}),
    "32×7, weights, gaps and a ridge": (launches, 32, 7, {"extras": True}),
    "16×4, complex128": (launches, 16, 4, {"dtype": "complex128"}),
    "160×7, shared": (launches, 160, 7, {"shared": True, "count": 456}),
    "160×7, shared, weights": (launches, 160, 7, {"shared": True, "weighted": True}),
    **{
        f"{m}×{n}, {label}": (run, m, n, keywords)
        for label, run, keywords in [
            ('`"cholesky"`', launches, {"method": "cholesky"}),
            ('`"svd"`', launches, {"method": "svd"}),
            ('`"pivoted_qr"`', launches, {"method": "pivoted_qr"}),
            ("`nnls`", launches, {"method": "nnls"}),
            ("`qr`", factor_launches, {"function": "qr", "kernel": "factor_qr"}),
            ("`svd`", factor_launches, {"function": "svd"}),
        ]
        for m, n in ((8, 3), (32, 8))
    },
    **{f"{m}×{n}, `nnls`": (launches, m, n, {"method": "nnls"}) for m, n in ((16, 5), (32, 60))},
    **{
        f"{n}×{n}, `cholesky`": (
            factor_launches,
            n,
            n,
            {"function": "cholesky", "kernel": "factor_cholesky"},
        )
        for n in (8, 16)
    },
    **{
        f"{m}×{n}, {label}": (attempt_launches, m, n, {"attempt": kernel})
        for label, kernel, shapes in [
            ("`regress`", "regress", ((8, 3), (32, 8))),
            ("HC3 errors", "sandwich", ((32, 8),)),
            ("shared, AR(1) noise", "autoregress", ((200, 12),)),
            ("`error_bound`", "condition", ((8, 3), (32, 8))),
            ("`project`", "project", ((8, 3), (32, 8))),
            ("`polyfit`, own points", "polyfit", ((32, 8),)),
            ("`refine=True`", "refine", ((32, 8),)),
            ("shared, weights, in a basis", "lstsq_basis", ((160, 7),)),
            ("shared, a ridge for each", "lstsq_ridges", ((300, 40),)),
        ]
        for m, n in shapes
    },
    "32×3, `curve_fit`": (curve_launches, 32, 3, {"loss": "linear"}),
    "49×5, `curve_fit`": (curve_launches, 49, 5, {"loss": "linear"}),
    "49×5, `curve_fit` of counts, with weights and bounds": (
        curve_launches,
        49,
        5,
        {"loss": "poisson", "extras": True},
    ),
    **{
        f"{m}×{n}, shared, {label}": (reweighted_launches, m, n, {"reweighs": x, "shared": True})
        for m, n, label, x in [
            (200, 6, "Huber's loss", "huber"),
            (200, 6, "a median", "l1"),
            (60, 7, "Poisson", "poisson"),
            (60, 7, "negative binomial", "negative_binomial"),
        ]
    },
    "32×2, `regress` of a group": (stretch_launches, 32, 2, {"stretch": "groups"}),
    "64×2, `rolling_regress` over 16 rows": (stretch_launches, 64, 2, {"stretch": "rows"}),
    "`smooth`, 100 points": (sweep_launches, 100, 2, {"sweep": "smooth", "kernel": "whittaker"}),
    "`kalman_smooth`, 100 steps of 2 states": (
        sweep_launches,
        100,
        2,
        {"sweep": "kalman", "kernel": "kalman"},
    ),
}


def shape(text):
    m, n = map(int, text.split("x"))
    return m, n


def print_row(label, *counts):
    """Each cell has a figure for each of the counts."""
    formats = {"threads": ".2g", "instructions": ",.0f", "registers": "", "warps": ""}
    formats |= {"spilled_bytes": "", "loaded_bytes": ",.0f", "seconds": ".1f"}
    cells = (
        " / ".join(format(getattr(x, name), how) for x in counts) for name, how in formats.items()
    )
    print(f"| {' | '.join([label, *cells])} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--format", choices=["markdown", "json"], default="markdown")
    parser.add_argument("shapes", nargs="*", type=shape, help="such as 8x3")
    given = parser.parse_args()
    found, tries = [], 3 if given.format == "markdown" else 1
    for m, n in given.shapes or map(shape, SHAPES):
        by_type = {
            dtype: counted(launches, m, n, dtype, tries=tries) for dtype in ("float64", "float32")
        }
        found += [{"m": m, "n": n, "dtype": dtype, **x._asdict()} for dtype, x in by_type.items()]
        if given.format == "markdown":
            print_row(f"{m}×{n}", *by_type.values())
    if given.format == "json":
        print(json.dumps(found, indent=1))
    elif not given.shapes:
        print()
        for label, (run, m, n, keywords) in OTHERS.items():
            print_row(label, counted(run, m, n, tries=tries, **keywords))


if __name__ == "__main__":
    main()
