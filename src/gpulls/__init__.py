"""Least squares by the million: stable, batched, with a status per problem."""

from numpy.linalg import LinAlgError

from gpulls._core.devices import DeviceError
from gpulls._core.options import options, set_options
from gpulls._core.results import LstsqResult
from gpulls._core.status import Status
from gpulls._linalg.lstsq import lstsq

__version__ = "0.1.0"

__all__ = [
    "DeviceError",
    "LinAlgError",
    "LstsqResult",
    "Status",
    "lstsq",
    "options",
    "set_options",
]
