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
