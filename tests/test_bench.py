"""The benchmark times only right answers."""

from pathlib import Path

import pytest


@pytest.mark.parametrize("library", ["gpulls", "numpy"])
@pytest.mark.parametrize("kind", ["qr", "cholesky", "svd", "deficient"])
def test_the_check_of_a_factorization(monkeypatch, library, kind):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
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
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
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
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    import jobs
    import measure
    import solvers

    monkeypatch.setattr(jobs.Job, "count", 3)
    job = jobs.Job(kind, 8, 3)
    inputs = job.inputs()
    measure.check(getattr(solvers, solver)(*inputs, job.ridge)(), job, inputs)
    with pytest.raises(AssertionError):
        measure.check(getattr(solvers, solver)(*inputs, 0.2)(), job, inputs)
