"""What mypy, and so an editor, makes of the public functions in a user's program."""

import inspect
import re
import subprocess
import sys

import numpy as np

import gpulls

SETUP = """
from typing import Any
import numpy as np
import gpulls

class Tensor: ...

a, y, t, one = np.vander(np.arange(6), 2), np.arange(6) ** 2, np.arange(6.0), np.eye(1)
gram, tensor = a.T @ a, Tensor()
model: dict[str, Any] = dict.fromkeys(
    ("transition", "observation", "process_cov", "observation_cov", "initial_cov"), one
)
"""
# Each is a NumPy array, to mypy and when it is run.
ARRAYS = """
basisfit([np.sin], t, y).predict(t)
cholesky(gram).solve(gram)
cond(a)
constrained_lstsq(a, y, bounds=(0, 1)).x
curve_fit(lambda t, p: p * t, t, y, [1]).params
error_bound(a, y)
fir_fit(t, y, 2).predict(t)
kalman_smooth(y, initial_mean=[0], **model).mean
linear_prediction(y, 2).forecast(3)
lsmr(lambda x: a @ x, lambda r: r @ a, y).x
lstsq(a, y).check().x
lstsq(a, y.astype(np.float32)).status
matching_pursuit(a, y, 1).x
matrix_rank(a)
nnls(a, y).rss
omp(a, y, 1).indices
pinv(a)
polyfit([0, 1, 2, 3, 4, 5], y, 1).coef
project(a, y)
projector(a)
qr(a).q()
regress(t, y).pvalues
regress(t, y).t_test([0, 1]).effect
ridge_cv(t, y, [1]).predict(t)
robust_lstsq(a, y).weights
robust_lstsq(a, y).stderr
glm(t, y, family="poisson").predict(t)
rolling_lstsq(a, y, 3).x
rolling_regress(t, y, 3).conf_int()
smooth(y, 1).values
solve_triangular(gram, gram)
svd(a).s
""".strip().splitlines()
# Other arrays have methods of their own, so mypy must let anything pass.
UNKNOWN = ["lstsq(tensor, tensor).x", "polyfit(t, tensor, 1).predict(t)", "pinv(tensor)"]
MISTAKES = {
    "gpulls.lstsq(a, y).coef": "attr-defined",
    "gpulls.lstsq(a, y).x.backward()": "attr-defined",
    "gpulls.lstsq(a, y, weight=t)": "call-arg",
    'gpulls.lstsq(a, y, nan_policy="drop")': "arg-type",
    "gpulls.lstsqr(a, y)": "attr-defined",
}
VALID = ["fit: gpulls.LstsqResult = gpulls.lstsq(a, y)", "fit = gpulls.lstsq(tensor, tensor)"]


def test_what_mypy_reports(tmp_path):
    shown = [f"reveal_type(gpulls.{call})" for call in ARRAYS + UNKNOWN]
    lines = [*SETUP.splitlines(), *shown, *MISTAKES, *VALID]
    (tmp_path / "program.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--strict", "program.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout

    def found(pattern):
        pairs = re.findall(rf"^program.py:(\d+): {pattern}", report, re.MULTILINE)
        return {lines[int(number) - 1]: text for number, text in pairs}

    expected = ["numpy.ndarray"] * len(ARRAYS) + ["Any"] * len(UNKNOWN)
    assert found(r'note: Revealed type is "([\w.]+)') == dict(zip(shown, expected, strict=True))
    assert found(r"error: .*\[([\w-]+)\]$") == MISTAKES


def test_every_function_gives_what_mypy_expects():
    scope = {}
    exec(SETUP, scope)
    for call in ARRAYS:
        assert isinstance(eval(f"gpulls.{call}", scope), np.ndarray), call
    functions = {name for name in gpulls.__all__ if inspect.isfunction(getattr(gpulls, name))}
    assert functions - {call.partition("(")[0] for call in ARRAYS} == {"options", "set_options"}
