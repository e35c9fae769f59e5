"""What users pickled with a release opens in every later one."""

import pickle
from pathlib import Path

import pytest

import gpulls

from calls import assert_same
from kept import KEPT

STORED = Path(__file__).parent / "stored"
FILES = sorted(STORED.glob("*/*.pickle"))


def assert_works_as_new(found, name):
    make, use = KEPT[name]
    new = make()
    assert type(found) is type(new)
    if hasattr(new, "status"):
        assert_same(found.check().compute(), new)
        assert repr(found).splitlines()[0] == repr(new).splitlines()[0]
    elif use is None:
        assert found is new
    if hasattr(new, "summary"):
        assert found.summary(1) == new.summary(1)
    if use:
        assert_same(use(found), use(new))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_file_opens_and_its_methods_work(path):
    assert_works_as_new(pickle.loads(path.read_bytes()), path.stem)


def test_every_kind_of_result_is_kept():
    kinds = {getattr(gpulls, name) for name in gpulls.__all__ if name.endswith("Result")}
    assert kinds <= {type(make()) for make, _ in KEPT.values()}
