"""Prints the tables of docs/accuracy.md, from NIST's files."""

import numpy as np

import gpulls

import nist


def linear_row(name):
    (a, y, certified), (stderr, deviation, _) = nist.load(name), nist.statistics(name)
    rng, intercept = np.random.default_rng(0), not name.startswith("NoInt")
    order = np.array([rng.permutation(len(y)) for _ in range(100)])
    answers = [
        gpulls.lstsq(a, y).x,
        gpulls.lstsq(a[order], y[order]).x,
        gpulls.lstsq(a, y, refine=True).x,
        np.linalg.lstsq(a, y)[0],
    ]
    if is_polynomial := intercept and name != "Longley":
        degree = len(certified) - 1
        answers += [gpulls.polyfit(a[:, 1], y, degree, refine=x).coef for x in (False, True)]
    cells = [f"{max(0.0, nist.digits(x, certified)):.1f}" for x in answers]
    errors = gpulls.regress(a[:, int(intercept) :], y, intercept=intercept).stderr
    last = f"{nist.digits(errors, stderr):.1f}" if deviation else ""
    return [name, *cells, *([] if is_polynomial else ["", ""]), last]


def nonlinear_row(name):
    t, y, starts, certified, deviations = nist.load_nonlinear(name)
    fits = [gpulls.curve_fit(nist.MODELS[name], t, y, start) for start in starts]
    return [
        name,
        " / ".join(f"{nist.digits(fit.params, certified):.1f}" for fit in fits),
        " / ".join(f"{nist.digits(fit.stderr, deviations):.1f}" for fit in fits),
        " / ".join(str(fit.iterations) for fit in fits),
    ]


if __name__ == "__main__":
    if not (nist.FOLDER and nist.NONLINEAR_FOLDER):
        raise SystemExit("Set GPULLS_NIST_DIR and GPULLS_NIST_NONLINEAR_DIR to NIST's folders.")
    for rows in map(linear_row, nist.NAMES), map(nonlinear_row, sorted(nist.MODELS)):
        print(*(f"| {' | '.join(row)} |" for row in rows), "", sep="\n")
