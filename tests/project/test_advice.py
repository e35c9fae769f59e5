"""The mend that an error names works: each is applied here, in the container that was passed."""

import ast
import pickle
import re
from pathlib import Path

import cftime
import dask.array as da
import numpy as np
import numpy.lib.recfunctions
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose

import gpulls

from helpers import ROOT
from holders import MASKED, NULLED, TABLES, UNITS, masked

L = np.array([[1.0, 0], [1, 1], [1, 2]])
Y = np.array([1.0, 2, 4])
DAYS = pd.date_range("2024", periods=3)
ONE = np.eye(1)
MODEL = dict.fromkeys(("transition", "observation", "observation_cov", "process_cov"), ONE)
MODEL |= {"initial_mean": [0], "initial_cov": ONE}


def scoped(call, **options):
    with gpulls.options(**options):
        return call()


NAMES = {name: getattr(gpulls, name) for name in gpulls.__all__} | {
    "L": L,
    "Y": Y,
    "T": np.arange(3.0),
    "B": np.stack([Y, Y]),
    "LL": np.stack([L, L]),
    "DAYS": DAYS,
    "TEXT": pd.Series(DAYS.astype(str)),
    "TOKYO": DAYS.tz_localize("Asia/Tokyo"),
    "NOLEAP": cftime.num2date([0, 1, 2], "days since 2024-01-01", "noleap"),
    "FRAME": pd.DataFrame(L, columns=["u", "v"]),
    "A": lambda x: x @ L.T,
    "AH": lambda y: y @ L,
    "kalman": lambda z=Y, **changes: gpulls.kalman_smooth(z, **MODEL | changes),
    "stream": lambda: gpulls.StreamingLstsq().update(L, Y),
    "OLD_CURVES": pickle.loads((ROOT / "tests/stored/version-2/curve_fit.pickle").read_bytes()),
    "G": [0, 0, 1],
    "CUBE": xr.DataArray(Y, {"time": DAYS}),
    "fit": gpulls.regress(np.arange(3.0), Y),
    "km": UNITS.km,
    "s": UNITS.s,
}
NAMES |= {"np": np, "numpy": np, "pd": pd, "pl": pl, "pa": pa, "xr": xr, "da": da, "nan": np.nan}
NAMES |= {"scipy": scipy, "masked": masked, "scoped": scoped}
NAMES |= {"stored": lambda x: pickle.loads(pickle.dumps(x))}

# A call, in which «wrong|mended» is the part that the advice changes; and words of the advice.
ADVICE = r"""
lstsq(L, Y, «rcond=-1|»)  # leave it out for the default
lstsq(L, Y, rcond=«-1|numpy.finfo(L.dtype).eps»)  # numpy.finfo(a.dtype).eps
polyfit(T, Y, «-1|0»)  # 0 fits a constant
smooth(Y, 1, order=«0|2»)  # 2 leaves a line
lstsq(L, Y)«[0]|.x»  # read its fields by name: .x
scoped(lambda: qr(L, method="mgs"), backend=«"kernel"|"auto"»)  # use backend="auto"
basisfit(«np.sin|[np.sin]», T, Y)  # put one in a list
basisfit(«[]|[np.sin]», T, Y)  # give at least one
basisfit([«1|lambda *t: 1»], T, Y)  # a constant is lambda *t: 1
basisfit([lambda t: «t[:1]|t»], T, Y)  # it must give one value for each point
basisfit([lambda t: np.emath.sqrt(t)«| + 0j»], T, Y).predict([-1.0])  # make them complex at all
nnls(«1j * L, Y|np.r_[0 * L, L], np.r_[Y, 0 * Y]»)  # stack their imaginary parts
lstsq(L, Y, penalty=[[1, -1]]«|, ridge=1»)  # pass its weight, as ridge=1
lstsq(L, Y, ridge=1, penalty=«[0, 1]|numpy.diag([0, 1])»)  # pass numpy.diag(penalty)
constrained_lstsq(L, Y, bounds=«[(0, 1), (0, 2)]|tuple(zip(*[(0, 1), (0, 2)]))»)  # tuple(zip(
robust_lstsq(L, Y, quantile=0.5«|, loss="l1"»)  # pass loss="l1"
robust_lstsq(L, Y, loss="l1"«, tuning=2|»)  # leave it out
robust_lstsq(1j * L, Y, loss=«"l1"|"huber"»)  # use loss="huber"
robust_lstsq(L, Y).predict(«L[0]|[L[0]]»)  # for one row, pass [a]
glm(T, Y, family=«"poisson"|"negative_binomial"», dispersion=1)  # pass family="negative_binomial"
glm(T, «1j * Y|abs(1j * Y)», family="poisson")  # or their sizes
stored([x := robust_lstsq(L, Y)«|, x.weights»])[0].weights  # read weights
curve_fit(«T|np.multiply», T, Y, [1])  # pass the model first
curve_fit(np.multiply, T, Y, [1]«, jac="auto"|»)  # leave it out for finite differences
curve_fit(np.multiply, T, «1j * Y|abs(1j * Y)», [1], loss="poisson")  # fit its magnitude
curve_fit(np.multiply, T, Y, «[]|[1]»)  # give it a starting value
curve_fit(lambda t, a: a * t, T, Y, «[1, 2]|[1]»)  # give a list with an entry for each argument
curve_fit(np.multiply, T, Y, [1], bounds=(«[0, 0]|0», 9))  # or a scalar for all
curve_fit(lambda t, a: a * «t[1:]|t», T, Y, [1])  # it must give a value for each point
curve_fit(lambda t, a: 1j * a * t, T, «Y|Y + 0j», [1])  # pass a complex y
curve_fit(lambda t, *p: p[0] * t, T, Y«|, [1]»)  # pass p0 as a list
curve_fit(lambda t, a: a * t, T, Y, {«"b"|"a"»: 1})  # use those names
curve_fit(lambda t, a, b: a * t + b, T, Y, «[1, 1]|[1]», args={"b": 0})  # but for those in args
curve_fit(lambda t, a: a * t, T, Y, sigma=1«, weights=Y|»)  # pass just one of them
curve_fit(lambda t, a: a + t, T, Y, loss="poisson"«, sigma=1|»)  # leave sigma out
curve_fit(lambda t, a: a * t, «T[1:]|T», Y)  # give each value of y its point
curve_fit(lambda t, a: a * t, T, B, axis=«0|1»)  # pass the axis of the points
curve_fit(lambda t, a: a * t, T, Y, groups=G, axis=«(0,)|0»)  # flatten them into one
«OLD_CURVES|curve_fit(np.multiply, T, Y, [1])».predict_interval(T)  # fit again
curve_fit(lambda t, a: a * t, B, B, axis=«(1, 0)|(0, 1)»)  # in rising order
curve_fit(lambda t, a, b: a, T, Y, bounds=«[(0, 9)] * 2|tuple(zip(*[(0, 9)] * 2))»)  # tuple(zip(
polyfit(T, Y, «2000|1000»)  # pass at most 1000
«polyfit((T, T), Y, 1)|basisfit([np.hypot], (T, T), Y)»  # use basisfit
regress(T, B, axis=-1).summary(«|index=(0,)»)  # pass one like index=(0,)
rolling_lstsq(L, Y, 2, min_obs=«3|2»)  # lower it
rolling_lstsq(L, Y, 2, halflife=«0|None»)  # for no decay, pass None
rolling_lstsq(L, Y, DAYS[2] - DAYS[0]«|, times=DAYS»)  # pass times=
rolling_lstsq(L, Y, «2|np.timedelta64(2, 'D')», times=DAYS)  # as numpy.timedelta64(2, 'D')
rolling_lstsq(L, Y, «DAYS[2] - DAYS[0]|2», times=Y)  # a number in their unit
rolling_lstsq(L, Y, 2, times=(Y + 0j)«|.real»)  # pass its real part
rolling_lstsq(L, Y, 2, times=[0, «np.nan|1», 2])  # give it a time
rolling_lstsq(«L, Y, 2, times=Y[::-1]|L[::-1], Y[::-1], 2, times=Y»)  # sort the rows by time
rolling_regress(Y, Y, 2, groups=G).predict(Y«, groups=G|»)  # leave groups= out
regress(T, Y, maxlags=1«|, cov_type="HAC"»)  # pass cov_type="HAC"
regress(T, Y, cov_type="cluster"«|, clusters=G»)  # pass them as clusters=
regress(T, Y, noise="ar1", «absorb=G|controls=np.eye(2)[G]»)  # pass dummies as controls=
regress(T, Y, groups=G, noise=«np.eye(3)|"ar1"»)  # pass noise="ar1"
regress(T, Y, noise=«np.eye(2)|np.eye(3)»)  # give it a row for each observation
regress(T, Y, groups=G, controls=«Y[1:]|Y»)  # give it a row for each key
regress(T, Y, absorb=(G, G), cov_type=«"HC3"|"HC1"»)  # pass cov_type="HC1"
regress(T, Y, absorb=G«).predict(T)|, residuals=True).residuals»  # pass residuals=True
fit.t_test({«"x1"|"x0"»: 1})  # correct those names
fit.t_test(«{"x0": [1, 2]}|[{"x0": 1}, {"x0": 2}]»)  # pass a list of mappings
regress(T, Y, cov_type="cluster", clusters=«(G, G, G)|(G, G)»)  # give it one or two
regress(T, Y, cov_type="cluster", clusters=«np.c_[G, G]|(G, G)»)  # pass a tuple of two columns
regress(T, Y, cov_type="cluster", clusters=«["firm"]|G»)  # give it an entry for each row
regress(T, Y, cov_type="cluster", groups=G, clusters=«G[1:]|G»)  # give each of 3 rows a key
fit.t_test(«[1]|[0, 1]»)  # the first for the intercept
fit.f_test(«[[0, 1], [0, 2]], [1, 1]|[[0, 1]], [1]»)  # drop it
fit.t_test(pd.Series({«"x"|"x0"»: 1, "intercept": 0}))  # correct those names
fit.f_test(«[0, 0]|[0, 1]»)  # give it a hypothesis to test
fit.predict(T«, groups=G|»)  # leave groups= out
lstsq(L, Y, groups=«"u"|FRAME["u"]»)  # pass the column itself
lstsq(L, Y, groups=«G[1:]|G»)  # give each row a key
lstsq(«LL|L», Y, groups=G)  # with the rows of all the groups below each other
lstsq(L, Y, groups=«L|tuple(L.T)»)  # tuple(groups.T)
lstsq(L, Y, groups=(G, «G[1:]|G»))  # each with a key for every row
lstsq(L, Y, groups=«1j * Y|((1j * Y).real, (1j * Y).imag)»)  # (groups.real, groups.imag)
lstsq(L, Y, groups=«np.array([{}, {}, {}])|[(), (), ()]»)  # use numbers, text, times or tuples
lstsq(L, Y, groups=«[1, "a", 2]|[str(key) for key in [1, "a", 2]]»)  # [str(key) for key in groups]
polyfit(T, Y, 0, groups=G).predict(T, groups=«(G, G)|G»)  # give the same
polyfit(T, Y, 0, groups=DAYS).predict(T, groups=«G|DAYS»)  # give the same
lstsq(L, Y, «dim="time"|axis=0»)  # pass axis= instead
lstsq(L, CUBE, dim="time"«, axis=0|»)  # pass just one of them
polyfit(«CUBE.rename(time="t")|CUBE», CUBE, 1, dim="time")  # rename the one
polyfit(*«(CUBE[1:], CUBE)|xr.align(CUBE[1:], CUBE)», 1, dim="time")  # xarray.align
polyfit(T, CUBE, 1, dim="time").predict(CUBE«.expand_dims("x")|»)  # give it one for its rows
regress(L, CUBE, dim="time").predict(«LL|xr.DataArray(L)»)  # pass DataArrays
«LstsqResult(**vars(lstsq(L, L)))|lstsq(L, L)».to_frame()  # solve the problems again
lstsq(L, «NOLEAP|[0, 1, 2]»)  # count them in days
lstsq(L, Y, weights=«1j * Y|abs(1j * Y)»)  # pass its real part or its magnitude
«qr(L).solve(masked(Y * [1, nan, 1]))|lstsq(L, masked(Y * [1, nan, 1]))»  # or use lstsq
lstsq(«[[1, 0], [1]], [1, 2]|[[1, 0], [1, 0]], [1, 2], weights=[1, 0]»)  # pad it
StreamingLstsq().update(da.from_array(L)«|.compute()», Y)  # pass a.compute()
lstsq(scipy.sparse.csr_array(L)«|.toarray()», Y)  # pass a.toarray()
lstsq(L, xr.Dataset({"name": ("row", Y)})«|['name']»)  # as in b['name']
lstsq(FRAME.assign(w="1")«|.astype({"w": float})», Y)  # convert or drop that column
polyfit(«TEXT|numpy.asarray(TEXT, dtype='datetime64[us]')», Y, 1)  # dtype='datetime64[us]'
lstsq(L, [1, «"n/a"|None», 2])  # replace what is not a number
lstsq([scipy.sparse.csr_array(L)«|.toarray()»], Y)  # pass a[0].toarray()
lstsq(L, «{1: 2}|[1, 2, 3]»)  # pass an array, a table or a list
lstsq(L, «[1, DAYS[0], 2]|[1, 5, 2]»)  # give all times, or all numbers
lstsq(L, [1, nan, 2], nan_policy=«"raise"|"omit"»)  # pass nan_policy="omit"
lstsq(L, Y, weights=[1, «nan|0», 2], nan_policy="raise")  # use weight 0
«polyfit(1j * T, Y, 1)|basisfit([np.hypot], (0 * T, T), Y)»  # give basisfit a tuple
constrained_lstsq(L, Y, l1=«-1|0»)  # use 0 for none
nnls(L[:, :«0|1»], Y)  # give it at least one
lstsq(L, Y, ridge=«-1|0»)  # use 0 for none
regress(T, Y).predict(«5|[5]»)  # pass [a]
regress(L, Y).predict(«[1, 5]|[[1, 5]]»)  # for one row, pass [a]
regress(T, Y).predict(«L|L[:, 1:]»)  # give the same ones
regress(FRAME, Y).predict(FRAME[["u"]]«|.assign(v=1)»)  # add or rename them
polyfit(T * km, Y, 1).predict(T« * s|»)  # pass bare numbers in 'kilometer'
polyfit(TOKYO, Y, 1).predict(DAYS«|.tz_localize('Asia/Tokyo')»)  # tz_localize('Asia/Tokyo')
polyfit(DAYS, Y, 1).predict(TOKYO«|.tz_localize(None)»)  # tz_localize(None)
polyfit(NOLEAP, Y, 1).predict(«DAYS|NOLEAP»)  # give dates of the noleap calendar
smooth(B.T, 1«|, axis=0»)  # pass the axis of time as axis=
smooth(Y, 1, order=«3|2»)  # lower it
polyfit(T, B, 1«|, axis=-1»)  # axis=-1 for time last
polyfit(T, B, 1, axis=«0|1»)  # or pass axis=1
basisfit([np.hypot], (T, «T[:2]|T»), Y)  # give each as many points
basisfit([np.hypot], «L|tuple(L.T)», Y)  # as in tuple(t.T)
lstsq(L, B«|, axis=-1»)  # pass axis=-1
lstsq(L, B[None]«|, axis=-1»)  # pass axis=-1
lstsq(L, «Y[:1]|Y»)  # give b one observation for each row
lstsq(LL, «np.ones((4, 3))|np.ones((2, 3))»)  # batch axes of equal length
lstsq(L, Y«|[:, None]», weights=B.T)  # by indexing with None
«cholesky|qr»(L)  # use lstsq or qr
lstsq(LL, np.ones((2, 3, 4))«, axis=1|»)  # leave axis out
project(L, [1, 2]«|, onto="row"»)  # go with onto="row"
lstsq(pl.LazyFrame(L)«|.collect()», Y)  # pass a.collect()
lstsq(pa.array([[1, 2], [3«|, None»]]), [1, 2])  # pad them with nulls
polyfit([np.datetime64("1000"), np.datetime64(1, «"ns"|"s"»)], [1, 2], 1)  # round them all
polyfit(np.arange(3).astype("m8[«M|D»]"), Y, 1)  # use days or numbers
lstsq(L, da.ones(4)[da.arange(4) > 0]«|.compute_chunk_sizes()»)  # b.compute_chunk_sizes()
regress(da.from_array(DAYS.to_numpy())«|.compute()», Y)  # pass a.compute()
lstsq(L, Y, rcond=da.zeros(())«|.compute()»)  # pass rcond.compute()
qr(L, pivoting=True, method=«"mgs"|"householder"»)  # use method="householder"
qr(L, method=«"mgs"|"givens"»).q("complete")  # factor with method="householder" or "givens"
qr(L, method="mgs").q(«"complete"|"reduced"»)  # or use q("reduced")
lsmr(A, lambda y: «2 * |»AH(y), Y)  # look for a missing conjugate, flip or factor
«lsmr(L, L.T, Y)|lstsq(L, Y)»  # for a matrix, use lstsq
lsmr(lambda x: A(x) + 0j, AH, Y«| + 0j»)  # pass a complex b
stream().update(L[«0|:1»], Y[:1])  # for a single column
stream().update(L[:1], Y[:1«, None|»])  # keep the axis of rows
stream().«merge(L)|update(L, Y)»  # for rows, use update
StreamingLstsq()«|.update(L, Y)».solve()  # call update(a, b) first
fir_fit(np.ones(4)«|[:3]», Y, 1)  # cut them to the times that both cover
fir_fit(T, Y, «4|3»)  # lower it
fir_fit(B«|[None]», B[None], 1)  # add axes by indexing with None
smooth(np.ones(30), 1, order=«17|16»)  # pass at most 16
smooth(«Y, 1, t=[1, 0, 2]|Y[[1, 0, 2]], 1, t=[0, 1, 2]»)  # sort it together with y
kalman(process_cov=2«| * numpy.eye(1)»)  # pass s * numpy.eye(1)
kalman(initial_mean=«2|[2]»)  # pass [s]
kalman(B[..., None], process_cov=np.ones((2, 1, 1))«|[:, None]»)  # by indexing with None
kalman(process_cov=np.ones((«2|3», 1, 1)))  # give it as many
kalman(B[..., None], initial_mean=np.ones((«3|1», 1)))  # give each that length, or length 1
omp(L, Y«|, 1»)  # give n_nonzero
""".strip().splitlines()


def versions(row):
    call, _, advice = row.partition("  # ")
    return *(re.sub(r"«(.*?)\|(.*?)»", which, call) for which in (r"\1", r"\2")), advice


def refusal(call, names):
    with pytest.raises((TypeError, ValueError)) as caught:
        eval(call, NAMES | names)
    return str(caught.value)


@pytest.mark.parametrize("row", ADVICE)
def test_a_mend_in_words_works(row):
    wrong, mended, advice = versions(row)
    assert advice in refusal(wrong, {})
    assert eval(mended, dict(NAMES)) is not None


COLUMN = np.array([1.0, np.nan, 4])
WIDE = {"p": [1, 0], "q": [1, 1], "r": [1, 2]}
RECORDS = np.rec.fromarrays(L.T)
# A call, the argument that it refuses, and the `x` of the call once the mend is made.
CODE = [
    *[
        ("lstsq({}, 2 * Y, nan_policy='omit')", "a", make(COLUMN), [2])
        for make in (MASKED | NULLED).values()
    ],
    *[("lstsq({}, Y)", "a", make(WIDE), [5 / 6, 3 / 2]) for make in TABLES.values()],
    *[("lstsq({}, Y)", "a", make(L.T), [5 / 6, 3 / 2]) for make in MASKED.values()],
    *[("lstsq({}, Y)", "a", x, [5 / 6, 3 / 2]) for x in (L.T.tolist(), xr.DataArray(L.T), RECORDS)],
    *[("lstsq({}, Y, ridge=[0])", "a", make(L), [[5 / 6, 3 / 2]]) for make in (list, pl.DataFrame)],
    *[("lstsq(LL[None], {})", "b", make(L), [[np.eye(2)] * 2]) for make in (list, pd.DataFrame)],
    *[
        ("lstsq([np.eye(1)] * 3, [1], ridge={})", "ridge", f(COLUMN), [[0.5], [1], [0.2]])
        for f in MASKED.values()
    ],
    *[("lstsq(L, {})", "b", x, [19723, 1]) for x in (DAYS, pl.Series(DAYS), list(DAYS.to_numpy()))],
    ("lstsq(L, {})", "b", pd.Series(DAYS - DAYS[0]), [0, 1]),
    *[("lstsq(L, {})", "b", x, [5 / 6, 3 / 2]) for x in (Y.astype(str), pd.Series(Y.astype(str)))],
    *[("lstsq(L, {})", "b", x, [5 / 6, 3 / 2]) for x in (iter(Y), dict(enumerate(Y)).values())],
    ("lstsq({}, Y)", "a", pd.Series(list(L)), [5 / 6, 3 / 2]),
    ("lstsq({}, [6])", "a", 2, [3]),
]
if np.finfo(np.longdouble).bits > 64:
    for make in (np.asarray, pd.DataFrame, list):
        CODE.append(("lstsq({}, Y)", "a", make(L.astype(np.longdouble)), [5 / 6, 3 / 2]))


@pytest.mark.parametrize(("call", "name", "given", "expected"), CODE)
def test_a_mend_in_code_works_as_it_is_written(call, name, given, expected):
    message = refusal(call.format(name), {name: given})
    mend = re.split(r"\b(?:pass|with|use) ", message)[-1]
    assert_allclose(eval(call.format(mend), NAMES | {name: given}).x, expected, atol=1e-10)


# These need a GPU, PyTorch, JAX or a fault of the machine, and are tested beside those.
ELSEWHERE = (
    "_core/devices",
    "_core/records/capacity",
    "_core/records/storing",
    "_core/arrays",
    "_dispatch/choice",
    "_pipeline/frameworks/bridges",
)
NO_MEND_HERE = (
    "requires a gradient",
    "another type or device",
    "beside Dask",
    "todense",
    "to_dense",
    "has no gradient",
    *["which is not supported; use"] * (np.finfo(np.longdouble).bits == 64),
)


def patterns():
    """Of each message in the source that has advice, which follows a semicolon."""
    root = Path(gpulls.__file__).parent
    for path in sorted(root.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not (isinstance(node, ast.Call) and ast.unparse(node.func).endswith("Error")):
                continue
            texts = [x for x in node.args[:1] if isinstance(x, ast.JoinedStr | ast.Constant)]
            for text in texts:
                parts = getattr(text, "values", [text])
                words = [x.value for x in parts if isinstance(x, ast.Constant)]
                if ";" in "".join(words) and not path.relative_to(root).as_posix().startswith(
                    ELSEWHERE
                ):
                    yield words


def test_every_mend_in_the_source_is_applied():
    messages = [refusal(versions(row)[0], {}) for row in ADVICE]
    messages += [refusal(call.format(name), {name: given}) for call, name, given, _ in CODE]
    untried = [
        words
        for words in patterns()
        if not any(part in "".join(words) for part in NO_MEND_HERE)
        and not any(all(word in message for word in words) for message in messages)
    ]
    assert untried == []
