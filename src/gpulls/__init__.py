"""Least squares by the million: stable, batched, with a status per problem."""

import importlib as _importlib
import typing as _typing

from numpy.linalg import LinAlgError

from gpulls import _old_paths  # noqa: F401
from gpulls._core.devices import DeviceError
from gpulls._core.options import options, set_options
from gpulls._core.status import Status
from gpulls._intake.pairing.labels import LabelWarning
from gpulls._interop.boundary import Autodiff as _Autodiff
from gpulls._linalg.lstsq import lstsq
from gpulls._linalg.result import LstsqResult

# What is built on `lstsq` loads on first use, which halves the time of `import gpulls`.
_LAZY = {
    "_fitting.basisfit": ("BasisfitResult", "basisfit"),
    "_fitting.constrained.constrained_lstsq": ("ConstrainedResult", "constrained_lstsq"),
    "_fitting.constrained.nnls": ("NNLSResult", "nnls"),
    "_fitting.nonlinear.curve_fit": ("curve_fit",),
    "_fitting.nonlinear.result": ("CurveFitResult",),
    "_fitting.polyfit": ("PolyfitResult", "polyfit"),
    "_fitting.regression.hypotheses": ("FTestResult", "TTestResult"),
    "_fitting.regression.regress": ("regress",),
    "_fitting.regression.result": ("RegressResult",),
    "_fitting.regression.rolling": ("RollingRegressResult", "rolling_regress"),
    "_fitting.regression.ridge_cv": ("RidgeCVResult", "ridge_cv"),
    "_fitting.robust.robust_lstsq": ("RobustResult", "robust_lstsq"),
    "_fitting.rolling": ("RollingResult", "rolling_lstsq"),
    "_linalg.cholesky": ("CholeskyResult", "cholesky"),
    "_linalg.conditioning": ("cond", "error_bound"),
    "_linalg.pinv": ("matrix_rank", "pinv"),
    "_linalg.qr": ("QRResult", "qr"),
    "_linalg.subspaces": ("project", "projector"),
    "_linalg.svd": ("SVDResult", "svd"),
    "_linalg.triangular": ("solve_triangular",),
    "_scale.lsmr": ("LSMRResult", "lsmr"),
    "_scale.streaming": ("StreamingLstsq",),
    "_signal.fir": ("FIRResult", "fir_fit"),
    "_signal.kalman": ("KalmanResult", "kalman_smooth"),
    "_signal.prediction": ("LinearPredictionResult", "linear_prediction"),
    "_signal.smooth": ("SmoothResult", "smooth"),
    "_sparse.pursuit": ("PursuitResult", "matching_pursuit", "omp"),
}

if _typing.TYPE_CHECKING:
    from gpulls._fitting.basisfit import BasisfitResult, basisfit
    from gpulls._fitting.constrained.constrained_lstsq import ConstrainedResult, constrained_lstsq
    from gpulls._fitting.constrained.nnls import NNLSResult, nnls
    from gpulls._fitting.nonlinear.curve_fit import curve_fit
    from gpulls._fitting.nonlinear.result import CurveFitResult
    from gpulls._fitting.polyfit import PolyfitResult, polyfit
    from gpulls._fitting.regression.hypotheses import FTestResult, TTestResult
    from gpulls._fitting.regression.regress import regress
    from gpulls._fitting.regression.result import RegressResult
    from gpulls._fitting.regression.ridge_cv import RidgeCVResult, ridge_cv
    from gpulls._fitting.regression.rolling import RollingRegressResult, rolling_regress
    from gpulls._fitting.robust.robust_lstsq import RobustResult, robust_lstsq
    from gpulls._fitting.rolling import RollingResult, rolling_lstsq
    from gpulls._linalg.cholesky import CholeskyResult, cholesky
    from gpulls._linalg.conditioning import cond, error_bound
    from gpulls._linalg.pinv import matrix_rank, pinv
    from gpulls._linalg.qr import QRResult, qr
    from gpulls._linalg.subspaces import project, projector
    from gpulls._linalg.svd import SVDResult, svd
    from gpulls._linalg.triangular import solve_triangular
    from gpulls._scale.lsmr import LSMRResult, lsmr
    from gpulls._scale.streaming import StreamingLstsq
    from gpulls._signal.fir import FIRResult, fir_fit
    from gpulls._signal.kalman import KalmanResult, kalman_smooth
    from gpulls._signal.prediction import LinearPredictionResult, linear_prediction
    from gpulls._signal.smooth import SmoothResult, smooth
    from gpulls._sparse.pursuit import PursuitResult, matching_pursuit, omp
else:

    def __getattr__(name: str) -> object:
        for module, names in _LAZY.items():
            if name in names:
                globals()[name] = getattr(_importlib.import_module(f"gpulls.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'gpulls' has no attribute {name!r}")


def _import_calls() -> object:
    from gpulls._autodiff import calls

    return calls


def _import_compiling() -> object:
    from gpulls._autodiff import compiling  # a statement, as torch.compile cannot follow importlib

    return compiling


_Autodiff.calls, _Autodiff.compiling = _import_calls, _import_compiling


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__version__ = "0.2.0"

__all__ = [
    "BasisfitResult",
    "CholeskyResult",
    "ConstrainedResult",
    "CurveFitResult",
    "DeviceError",
    "FIRResult",
    "FTestResult",
    "KalmanResult",
    "LSMRResult",
    "LabelWarning",
    "LinAlgError",
    "LinearPredictionResult",
    "LstsqResult",
    "NNLSResult",
    "PolyfitResult",
    "PursuitResult",
    "QRResult",
    "RegressResult",
    "RidgeCVResult",
    "RobustResult",
    "RollingRegressResult",
    "RollingResult",
    "SVDResult",
    "SmoothResult",
    "Status",
    "StreamingLstsq",
    "TTestResult",
    "basisfit",
    "cholesky",
    "cond",
    "constrained_lstsq",
    "curve_fit",
    "error_bound",
    "fir_fit",
    "kalman_smooth",
    "linear_prediction",
    "lsmr",
    "lstsq",
    "matching_pursuit",
    "matrix_rank",
    "nnls",
    "omp",
    "options",
    "pinv",
    "polyfit",
    "project",
    "projector",
    "qr",
    "regress",
    "ridge_cv",
    "robust_lstsq",
    "rolling_lstsq",
    "rolling_regress",
    "set_options",
    "smooth",
    "solve_triangular",
    "svd",
]
