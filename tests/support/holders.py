"""Makes the containers that users hold, each with a gap where `values` has NaN."""

import itertools
import warnings
from collections import deque
from decimal import Decimal

import astropy.table
import astropy.units
import h5py
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import xarray as xr
from astropy.utils.masked import Masked

with warnings.catch_warnings(action="ignore"):  # its wheels may be built on another NumPy
    import netCDF4

FILL = -9999.0
UNITS = pint.UnitRegistry()
_NUMBERS = itertools.count()
_OPEN = []  # a variable dies with its file


def masked(values):
    return np.ma.array(np.nan_to_num(values, nan=FILL), mask=np.isnan(values))


def with_none(values, kind=float):
    return [None if np.isnan(x) else kind(x) for x in values]


def netcdf(values, **attributes):
    _OPEN.append(file := netCDF4.Dataset(f"{next(_NUMBERS)}.nc", "w", memory=1024))
    dims = [file.createDimension(f"d{i}", n) for i, n in enumerate(values.shape)]
    variable = file.createVariable("x", "f8", dims, fill_value=FILL)
    variable.setncatts(attributes)
    variable[...] = masked(values)
    return variable


def hdf5(values):
    _OPEN.append(file := h5py.File(f"{next(_NUMBERS)}.h5", "w", driver="core", backing_store=False))
    variable = file.create_dataset("x", data=masked(values).data)
    variable.attrs["_FillValue"] = FILL
    return variable


def _astropy(values):
    return Masked(masked(values).data, np.isnan(values))


# Where a gap is masked, and so absent. These take any number of axes.
MASKED = {
    "numpy": masked,
    "netCDF4": netcdf,
    "HDF5": hdf5,
    "astropy": _astropy,
    "astropy quantity": lambda x: _astropy(x) * astropy.units.K,
    "astropy column": lambda x: astropy.table.MaskedColumn(masked(x)),
    "pint": lambda x: UNITS.Quantity(masked(x), "m"),
    "list of masked": lambda x: list(masked(x)),
    "list of astropy": lambda x: list(_astropy(x)),
}

# Where it is a null, and so NaN. These are vectors of whole numbers.
NULLED = {
    "None": with_none,
    "deque": lambda x: deque(with_none(x)),
    "objects": lambda x: np.array(with_none(x, Decimal), object),
    "pandas NA": lambda x: [pd.NA if np.isnan(v) else v for v in x],
    "pandas Int64": lambda x: pd.Series(with_none(x, int), dtype="Int64"),
    "pandas Float64": lambda x: pd.Series(with_none(x), dtype="Float64"),
    "pandas object": lambda x: pd.Series(with_none(x, int), dtype=object),
    "pandas category": lambda x: pd.Series(with_none(x, int), dtype="Int64").astype("category"),
    "pandas sparse": lambda x: pd.Series(x, dtype="Sparse[float]"),
    "pandas Arrow": lambda x: pd.Series(with_none(x, int), dtype="int32[pyarrow]"),
    "pandas index": lambda x: pd.Index(with_none(x, int), dtype="Int64"),
    "pandas array": lambda x: pd.array(with_none(x, int), dtype="UInt8"),
    "polars": lambda x: pl.Series(with_none(x)),
    "polars integers": lambda x: pl.Series(with_none(x, int), dtype=pl.Int16),
    "polars Int128": lambda x: pl.Series(with_none(x, int), dtype=pl.Int128),
    "polars decimals": lambda x: pl.Series(with_none(x, Decimal)),
    "Arrow": lambda x: pa.array(with_none(x, int)),
    "Arrow chunks": lambda x: pa.chunked_array([with_none(x[:1]), with_none(x[1:])], pa.float64()),
    "Arrow dictionary": lambda x: pa.array(with_none(x, int)).dictionary_encode(),
    "Arrow scalars": lambda x: list(pa.array(with_none(x, int))),
    "xarray": xr.DataArray,
    "xarray over Dask": lambda x: xr.DataArray(x).chunk(2),
}

# From a dict of lists.
TABLES = {
    "pandas": pd.DataFrame,
    "pandas nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pydict,
    "astropy": astropy.table.Table,
}
