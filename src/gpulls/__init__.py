"""Least squares by the million: stable, batched, with a status per problem."""

from numpy.linalg import LinAlgError

from gpulls._core.devices import DeviceError
from gpulls._core.options import options, set_options
from gpulls._core.results import LstsqResult
from gpulls._core.status import Status
from gpulls._fitting.basisfit import BasisfitResult, basisfit
from gpulls._fitting.nnls import NNLSResult, nnls
from gpulls._fitting.polyfit import PolyfitResult, polyfit
from gpulls._fitting.regress import regress
from gpulls._fitting.regress_result import RegressResult
from gpulls._fitting.rolling import rolling_lstsq
from gpulls._linalg.cholesky import CholeskyResult, cholesky, solve_triangular
from gpulls._linalg.conditioning import cond, error_bound
from gpulls._linalg.lstsq import lstsq
from gpulls._linalg.pinv import matrix_rank, pinv
from gpulls._linalg.qr import QRResult, qr
from gpulls._linalg.subspaces import project, projector
from gpulls._linalg.svd import SVDResult, svd

__version__ = "0.1.0"

__all__ = [
    "BasisfitResult",
    "CholeskyResult",
    "DeviceError",
    "LinAlgError",
    "LstsqResult",
    "NNLSResult",
    "PolyfitResult",
    "QRResult",
    "RegressResult",
    "SVDResult",
    "Status",
    "basisfit",
    "cholesky",
    "cond",
    "error_bound",
    "lstsq",
    "matrix_rank",
    "nnls",
    "options",
    "pinv",
    "polyfit",
    "project",
    "projector",
    "qr",
    "regress",
    "rolling_lstsq",
    "set_options",
    "solve_triangular",
    "svd",
]
