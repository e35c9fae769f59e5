"""The benchmark times only right answers, and the docs show what it found."""

import importlib
import inspect
import json
import sys

import numpy as np
import pytest

import gpulls

from helpers import ROOT

sys.path.insert(0, str(ROOT / "bench"))
publish, races, runner = map(importlib.import_module, ("publish", "races", "racing.runner"))
sys.path.remove(str(ROOT / "bench"))

# Those that only the benchmark installs. The layers are tested with the frameworks.
ELSEWHERE = ("MKL", "PyTorch", "DuckDB", "polars-", "nilearn", "pyfixest", "PyDESeq2", "Optimistix")
ELSEWHERE += ("Numba", "simdkalman", "Dask's")


def once(ready):
    return runner.Timed(ready.call(), {"seconds": 1.0})


def is_small(race):
    """One problem is as large in a test as in the benchmark."""
    return isinstance(race.call, str) and not any(x in race.job for x in ("×1000", "000,", "panel"))


@pytest.mark.parametrize("job", [job for job, race in races.RACES.items() if is_small(race)])
def test_each_side_agrees_with_gpulls_and_a_wrong_answer_does_not(job):
    race = races.RACES[job]._replace(count=min(races.RACES[job].count, 7))
    expected = runner.measure(race, race.ours, data := race.data(race.count), once)
    assert np.isfinite(expected["digest"]).all()
    for side in (x for x in race.peers if not x.label.startswith(ELSEWHERE)):
        found = runner.measure(race, side, data, once)
        runner.check(side, found, expected)
        if side.tolerance is not None:
            with pytest.raises(AssertionError):
                runner.check(side, {"digest": 1.1 * np.array(found["digest"])}, expected)


def test_a_contest_keeps_the_best_turn_and_no_time_of_a_wrong_side():
    sides = [runner.Side(label, "") for label in ("gpulls", "right", "wrong", "slow")]
    times = {"gpulls": [0.2, 0.1], "right": [0.3, 0.4], "wrong": [0.01], "slow": [9]}

    def turn(side):
        return {"seconds": times[side.label].pop(0), "digest": [1 + (side.label == "wrong")]}

    rows = [row for _, row in runner.contest(sides, turn, rounds=2)]
    assert [row.get("seconds") for row in rows] == [0.1, 0.3, None, 9]
    assert "Not equal" in rows[2]["error"]


def test_every_public_function_has_a_race_for_both_devices():
    public = {name for name in gpulls.__all__ if inspect.isfunction(getattr(gpulls, name))}
    named = {race.call.partition("(")[0] for race in races.RACES.values() if race.on_gpu}
    assert named == public - {"options", "set_options"} | {"StreamingLstsq"}


def test_the_kept_figures_are_those_of_every_race():
    kept = json.loads(publish.FIGURES.read_text(encoding="utf-8"))["microseconds"]
    assert len(races.RACES) == sum(map(len, races.TABLES.values()))
    for job, race in races.RACES.items():
        assert kept[job].keys() >= {side.label for side in (race.ours, *race.peers)}


@pytest.mark.parametrize("page", publish.PAGES)
def test_the_docs_show_the_kept_figures(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    assert "<!-- figures" in text
    assert publish.filled(text) == text


def test_each_race_stands_once():
    text = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    for job in races.RACES.keys() - {race.job for race in races.TABLES["shapes"]}:
        assert text.count(f"| {job} |") == 1
