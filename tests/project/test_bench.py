"""The benchmark times only right answers."""

import inspect

import numpy as np
import pytest

import gpulls

from helpers import ROOT


@pytest.mark.parametrize("library", ["gpulls", "numpy"])
@pytest.mark.parametrize("kind", ["qr", "cholesky", "svd", "deficient"])
def test_the_check_of_a_factorization(monkeypatch, library, kind):
    monkeypatch.syspath_prepend(ROOT / "bench")
    import factor_solvers
    import jobs
    import measure

    monkeypatch.setattr(jobs, "MOST_FACTORED", 20)
    (job,) = (job for job in jobs.FACTORS if job.kind == kind)
    inputs = job.inputs()
    answer = factor_solvers.prepare(library, kind, *inputs[:2])()
    measure.check(answer, job, inputs)
    answer[0][-1] *= 1 + 1e-5
    with pytest.raises(AssertionError):
        measure.check(answer, job, inputs)


@pytest.mark.parametrize(
    ("kind", "peers"),
    [
        ("polyfit", ["numpy"]),
        ("rolling", ["statsmodels"]),
        ("nnls", ["scipy"]),
        ("smooth", ["scipy"]),
        ("kalman", []),
        ("omp", []),
    ],
)
def test_the_check_of_a_fit(monkeypatch, kind, peers):
    monkeypatch.syspath_prepend(ROOT / "bench")
    import jobs
    import measure

    monkeypatch.setattr(jobs.Job, "count", 3)
    job = next(job for job in (*jobs.FITTING, *jobs.SIGNAL_JOBS) if job.kind == kind)
    inputs = job.inputs()
    for library in ("gpulls", *peers):
        call, to_array = getattr(measure.MODULES[kind], f"{library}_{kind}")(*inputs[:2])
        answer = to_array(call())
        measure.check(answer, job, inputs)
        for factor in (1 + 1e-5, 0):
            with pytest.raises(AssertionError):
                measure.check(answer * factor, job, inputs)


@pytest.mark.parametrize("solver", ["gpulls", "numpy_normal"])
@pytest.mark.parametrize("kind", ["complex", "ridge"])
def test_the_check_of_a_complex_solve(monkeypatch, solver, kind):
    monkeypatch.syspath_prepend(ROOT / "bench")
    import jobs
    import measure
    import solvers

    monkeypatch.setattr(jobs.Job, "count", 3)
    job = jobs.Job(kind, 8, 3)
    inputs = job.inputs()
    measure.check(getattr(solvers, solver)(*inputs, job.ridge)(), job, inputs)
    with pytest.raises(AssertionError):
        measure.check(getattr(solvers, solver)(*inputs, 0.2)(), job, inputs)


@pytest.fixture
def call_rows(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    import call_rows

    return call_rows


def test_every_public_function_has_a_row(call_rows):
    public = {name for name in gpulls.__all__ if inspect.isfunction(getattr(gpulls, name))}
    named = {row.call.partition("(")[0] for row in call_rows.ROWS}
    assert named == public - {"options", "set_options"} | {"StreamingLstsq"}


def test_each_call_agrees_with_its_peer(call_rows, monkeypatch):
    """But for the peer that only the benchmark installs."""
    if not hasattr(np, "matvec"):  # the peers need NumPy 2.2, and gpulls only 2.1
        monkeypatch.setattr(np, "matvec", lambda a, x: (a @ x[..., None])[..., 0], raising=False)
        monkeypatch.setattr(np, "vecmat", lambda x, a: np.matvec(a.mT, x.conj()), raising=False)
    import call_jobs
    import call_tables

    for row in call_rows.ROWS:
        if row.label != "simdkalman":
            inputs = call_rows.Inputs(row.shape._replace(count=3))
            sides = (
                side(row._replace(sample=0), inputs) for side in (call_jobs.ours, call_jobs.theirs)
            )
            ours, theirs = (call_jobs.first_answers(row, call()) for call in sides)
            call_tables.check(row, ours, theirs)
            with pytest.raises(AssertionError):
                call_tables.check(row, ours, 1.001 * np.array(theirs))
