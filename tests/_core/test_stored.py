"""What users pickled with a release opens in every later one."""

import dataclasses
import io
import itertools
import pickle
import pickletools

import numpy as np
import pytest

import gpulls

from calls import assert_same, public_arrays
from helpers import ROOT, python
from kept import HOURS, KEPT

STORED = ROOT / "tests/stored"
FILES = sorted(STORED.glob("*/*.pickle"))


def assert_works_as_new(found, name):
    make, use = KEPT[name]
    new = make()
    assert type(found) is type(new)
    # Two releases may round a fit differently, and in single precision that shows.
    tolerance = 8 * np.finfo(np.float32).eps if name.endswith("single") else 1e-9
    if type(new) is gpulls.RobustResult:  # which two releases may reach by different steps
        assert found.iterations.dtype == new.iterations.dtype
        assert (found.iterations > 0).all()
        with gpulls.options(backend="portable"):  # which stops as far from the answer as it did
            new = dataclasses.replace(old_way := make(), iterations=found.iterations)
        vars(new)["weights"] = old_way.weights
    if hasattr(new, "status"):
        assert_same(found.check().compute(), new, tolerance)
        assert repr(found).splitlines()[0] == repr(new).splitlines()[0]
    elif use is None:
        assert found is new
    if hasattr(new, "summary"):
        assert found.summary(last := (-1,) * new.status.ndim) == new.summary(last)
    if use:
        assert_same(use(found), use(new), tolerance)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_file_opens_and_its_methods_work(path):
    assert_works_as_new(pickle.loads(path.read_bytes()), path.stem)


@pytest.mark.parametrize("path", [x for x in FILES if x.stem.endswith("single")])
def test_single_precision_opens_to_the_last_bit(path):
    for x in public_arrays(pickle.loads(stored := path.read_bytes())):
        assert np.asarray(x).tobytes("A") in stored


def test_an_old_fit_of_times_gives_intervals():
    old = pickle.loads((STORED / "version-1/regress-times.pickle").read_bytes())
    # It has only correlations, which lose twice the digits that the distance from 1970 costs.
    expected = KEPT["regress-times"][0]().predict_interval(HOURS)
    np.testing.assert_allclose(old.predict_interval(HOURS), expected, atol=1e-4)


def test_every_kind_of_result_is_kept():
    kinds = {getattr(gpulls, name) for name in gpulls.__all__ if name.endswith("Result")}
    assert kinds <= {type(make()) for make, _ in KEPT.values()}


class Spy(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] == "numpy" or (
            module == "gpulls" and name in gpulls.__all__
        )
        return super().find_class(module, name)


@pytest.mark.parametrize("name", KEPT)
def test_a_pickle_names_only_public_classes(name):
    assert_works_as_new(Spy(io.BytesIO(pickle.dumps(KEPT[name][0]()))).load(), name)


def test_old_files_open_in_a_new_process():
    report = python(f"""
        import pathlib, pickle
        print(len([pickle.loads(pathlib.Path(path).read_bytes()) for path in {[*map(str, FILES)]}]))
    """)
    assert int(report) == len(FILES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state.update(version=3), "format 3.*upgrade gpulls"),
        (lambda state: state.pop("fields"), "damaged"),
        (lambda state: state["fields"].pop("rss"), "damaged"),
    ],
)
def test_a_result_that_cannot_be_read_raises(change, message):
    change(state := KEPT["lstsq"][0]().__getstate__())
    with pytest.raises(ValueError, match=message):
        object.__new__(gpulls.LstsqResult).__setstate__(state)


def test_a_flipped_bit_in_the_numbers_of_a_stream_is_noticed():
    data = pickle.dumps(KEPT["stream"][0](), protocol=4)
    steps = [*pickletools.genops(data)]
    ends = [
        (following[2], len(value) if isinstance(value, bytes) else 8)
        for (code, value, _), following in itertools.pairwise(steps)
        if code.name == "BINFLOAT" or (isinstance(value, bytes) and len(value) > 1)
    ]
    assert len(ends) > 8
    for end, length in ends:
        for at in range(end - length, end):
            damaged = bytearray(data)
            damaged[at] ^= 1 << at % 8
            with pytest.raises(ValueError, match="damaged"):
                pickle.loads(damaged)
