"""Types, layouts and misuse."""

import importlib.metadata
import pickle

import array_api_strict as strict
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpulls

from calls import CALLS
from helpers import METHODS, assert_matches, lapack, normal, python

A, B = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 2, 4])
LINE = [5 / 6, 3 / 2]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"a": B}, ValueError, r"a must have shape.*a\[:, None\]"),
        ({"b": 1.0}, ValueError, "b must hold the 3 observations"),
        ({"b": np.ones(4)}, ValueError, r"\(3, 2\) has 3 rows.*\(4,\)"),
        ({"b": np.ones(1)}, ValueError, "has 3 rows"),
        ({"b": np.ones(2)}, ValueError, r"a\.mT"),
        ({"b": np.ones((5, 3))}, ValueError, "axis=-1"),
        ({"b": np.ones((3, 4, 5))}, ValueError, "fits no rule.*axis=0"),
        (
            {"a": np.ones((2, 2, 3, 2)), "b": np.ones((3, 4))},
            ValueError,
            r"b\[None, None, \.\.\.\]",
        ),
        ({"a": np.ones((2, 3, 2)), "b": np.ones((4, 3))}, ValueError, "do not broadcast"),
        (
            {"a": np.ones((2, 3, 2)), "b": np.ones((2, 3, 1)), "axis": 1},
            ValueError,
            "one axis fewer",
        ),
        ({"axis": 1}, ValueError, "axis=1 is out of range"),
        ({"axis": 0.0}, TypeError, "axis must be an integer"),
        ({"weights": 2.0}, ValueError, "weights of shape"),
        ({"weights": np.ones(2)}, ValueError, r"weights of shape \(2,\) must have shape \(3,\)"),
        ({"weights": np.ones((4, 3))}, ValueError, "never add axes"),
        ({"weights": B * 1j}, TypeError, "weights must be real"),
        ({"ridge": [1, 2]}, ValueError, "never per coefficient"),
        ({"ridge": -1}, ValueError, "ridge must be finite and at least 0"),
        ({"ridge": np.nan}, ValueError, "ridge must be finite"),
        ({"ridge": np.inf}, ValueError, "ridge must be finite"),
        ({"ridge": np.ma.masked}, ValueError, "ridge has masked entries"),
        ({"ridge": "1"}, TypeError, "ridge must hold numbers"),
        ({"rcond": -1}, ValueError, "rcond must be finite and at least 0"),
        ({"rcond": np.nan}, ValueError, "rcond must be finite"),
        ({"rcond": [0.1]}, TypeError, "rcond must be one real number"),
        ({"method": "lu"}, ValueError, "method must be one of 'auto', 'qr'"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy must be one of"),
        ({"refine": "yes"}, TypeError, "refine must be True or False"),
        ({"device": "gpu"}, ValueError, 'device must be "cpu"'),
        ({"a": A.astype(str)}, TypeError, "a must hold numbers"),
        ({"b": [1, {}, 2]}, TypeError, "b must hold numbers"),
        ({"b": np.arange(3).astype("datetime64[D]")}, TypeError, "b must hold numbers"),
        ({"a": [[1, 2], [3]]}, ValueError, "a is ragged"),
        ({"a": scipy.sparse.csr_array(A)}, TypeError, r"a\.toarray\(\)"),
        ({"a": pd.DataFrame({"t": B, "name": list("xyz")})}, TypeError, "column 'name'"),
    ],
)
def test_misuse_names_the_argument_and_the_mend(arguments, error, message):
    with pytest.raises(error, match=message):
        gpulls.lstsq(**{"a": A, "b": B} | arguments)


def test_an_array_of_the_sparse_package_names_the_mend():
    """It has the array API, but not DLPack."""
    report = python("""
        import sys, types, gpulls
        class SparseArray: ...
        sys.modules["sparse"] = types.SimpleNamespace(SparseArray=SparseArray)
        try:
            gpulls.lstsq(SparseArray(), [1])
        except TypeError as error:
            print(error)
    """)
    assert report == "a is sparse; pass a.todense()"


@pytest.mark.parametrize("name", CALLS)
def test_every_result_prints_on_one_screen(name):
    found = CALLS[name](lambda x: x)
    for result in found if isinstance(found, tuple) else [found]:
        if hasattr(result, "status"):
            lines = repr(result).splitlines()
            assert max(map(len, lines)) <= 100
            assert len(lines) <= 50


def test_a_large_result_prints_its_shapes():
    b = np.tile(B, (2000, 1))
    b[1, 0] = np.nan
    assert repr(gpulls.lstsq(A, b, axis=-1)).splitlines() == [
        "LstsqResult: 1,999 OK, 1 NONFINITE",
        "       x: (2000, 2) float64, starts [0.83333 1.5    ]",
        "     rss: (2000,) float64, starts [0.16667     nan 0.16667]",
        "    rank: (2000,) int32, starts [ 2 -1  2]",
        "   n_obs: (2000,) int64, starts [3 3 3]",
        "  status: (2000,) int8, starts [OK NONFINITE OK]",
        "    also: check()",
    ]


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="long double is double here")
def test_long_double_is_not_silently_rounded():
    with pytest.raises(TypeError, match=r"a\.astype\(float\)"):
        gpulls.lstsq(A.astype(np.longdouble), B)


@pytest.mark.parametrize(
    ("a_type", "b_type", "x_type"),
    [
        ("float32", "float32", "float32"),
        ("float16", "float16", "float32"),
        ("float32", "float64", "float64"),
        ("int8", "float32", "float64"),
        ("uint64", "int16", "float64"),
        ("float32", "complex64", "complex64"),
        ("complex64", "float64", "complex128"),
    ],
)
def test_precision(backend, a_type, b_type, x_type):
    result = gpulls.lstsq(A.astype(a_type), B.astype(b_type), weights=[2, 2, 2], ridge=1e-20)
    assert result.x.dtype == x_type
    assert result.rss.dtype == result.x.real.dtype
    assert_allclose(result.x, LINE, rtol=1e-5)


def test_booleans(solve):
    result = solve(A > 0, B > 1, weights=np.array([True, True, False]))
    assert result.x.dtype == np.float64
    assert_allclose(result.x, [0, 1], atol=1e-15)


def unaligned(x):
    copy = np.empty(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


def in_records(x):
    records = np.zeros(x.shape, [("value", x.dtype), ("flag", "u1")])
    records["value"] = x
    return records["value"]


LAYOUTS = {
    "fortran": np.asfortranarray,
    "by columns": lambda x: x.mT.copy().mT,
    "batch last": lambda x: np.moveaxis(np.moveaxis(x, (0, 1), (-2, -1)).copy(), (-2, -1), (0, 1)),
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "every other": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "padded": lambda x: np.pad(x, 1, constant_values=np.nan)[(slice(1, -1),) * x.ndim],
    "byte order": lambda x: x.astype(x.dtype.newbyteorder()),
    "unaligned": unaligned,
    "records": in_records,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(45, 5), (3, 1), (5, 14)])
def test_any_layout_gives_the_same_answer(backend, rng, layout, dtype, m, n):
    arrays = {
        "a": normal(rng, (3, 37, m, n), dtype),
        "b": normal(rng, (3, 37, m), dtype),
        "weights": rng.random((3, 37, m), dtype) + 1,
    }
    moved = {name: LAYOUTS[layout](x) for name, x in arrays.items()}
    for x in moved.values():
        x.flags.writeable = False
    assert_matches(gpulls.lstsq(**moved), lapack(**arrays), 1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("k", [1, 300])
def test_inputs_are_never_changed(backend, rng, method, k):
    arrays = {
        "a": normal(rng, (4, 6, 3)) * 1e200,
        "b": normal(rng, (4, 6, k)),
        "weights": rng.random(6),
        "ridge": rng.random((4, 1)),
    }
    arrays["a"][0], arrays["b"][1, 0] = 1, np.nan
    before = {name: x.copy() for name, x in arrays.items()}
    gpulls.lstsq(**arrays, method=method, nan_policy="omit", refine=True)
    for name, x in arrays.items():
        assert_array_equal(x, before[name])


def test_pandas():
    table = pd.DataFrame({"one": [True] * 4, "t": pd.array([0, 1, 2, None], dtype="Int64")})
    result = gpulls.lstsq(table, pd.Series([1, 2, 4, 9], dtype="Float64"), nan_policy="omit")
    assert type(result.x) is np.ndarray
    assert_allclose(result.x, LINE)


def test_memory_map(backend, tmp_path):
    np.save(tmp_path / "b.npy", np.tile(B, (500, 1)))
    result = gpulls.lstsq(A, np.load(tmp_path / "b.npy", mmap_mode="r"), axis=-1)
    assert type(result.x) is np.ndarray
    assert_allclose(result.x, [LINE] * 500)


@pytest.mark.parametrize("device", [None, "cpu"])
def test_numpy_arguments_follow_the_other_type(device):
    b = strict.asarray(B, device=strict.Device("device1"))
    result = gpulls.lstsq(A.astype(">f8"), b, weights=[1, 1, 1], device=device).check()
    assert result.x.device == result.status.device == b.device
    assert_allclose([float(result.x[i]) for i in range(2)], LINE)


def test_two_devices_raise():
    a, b = (strict.asarray(x, device=strict.Device(f"device{i}")) for i, x in ((1, A), (2, B)))
    with pytest.raises(ValueError, match=r"a is on .* and b on .*one device"):
        gpulls.lstsq(a, b)


def test_two_array_types_raise():
    class Other:
        def __array_namespace__(self, api_version=None):
            return pytest

    with pytest.raises(TypeError, match="convert one to the type of the other"):
        gpulls.lstsq(strict.asarray(A), Other())


def test_a_result_is_a_record():
    result = gpulls.lstsq(A, B)
    with pytest.raises(TypeError, match=r"\.x, \.rss, \.rank, \.n_obs, \.status"):
        _x, _residuals, _rank, _singular_values = result
    with pytest.raises(TypeError, match="by name"):
        result[0]
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)
    assert repr(result).startswith("LstsqResult: 1 OK\n")


def test_status_values():
    names = "OK RANK_DEFICIENT NONFINITE NO_DATA NEGATIVE_WEIGHT SINGULAR NOT_CONVERGED"
    assert [gpulls.Status(value).name for value in range(7)] == names.split()


def test_version_is_that_of_the_package():
    assert gpulls.__version__ == importlib.metadata.version("gpulls")
