"""A plugin of pytest that reports each failure as it comes, and the counts now and then."""

import collections
import os
import re
from collections.abc import Iterator
from typing import Any

import pytest

from gpu.rows import emit

_MOST_FAILURES, _CHARACTERS, _TESTS_BETWEEN_COUNTS = 60, 1500, 100
_counts: collections.Counter[str] = collections.Counter()
_variants: dict[str, bool] = {}  # whether each keeps its work in registers
_is_worker = "PYTEST_XDIST_WORKER" in os.environ


@pytest.fixture(autouse=True)
def _note_variants(request: Any) -> Iterator[None]:
    from gpulls._kernels.cuda import backend

    launch, seen = backend.launch, set()
    backend.launch = lambda variant, *rest: seen.add(variant) or launch(variant, *rest)
    yield
    backend.launch = launch
    for variant in seen:
        in_registers = dict(variant.constants)["in_registers"]
        request.node.user_properties.append((" ".join(variant.options()), in_registers))


def pytest_collectreport(report: Any) -> None:
    if report.failed and not _is_worker:
        missing = re.search(r"ModuleNotFoundError: No module named '(\w+)", report.longreprtext)
        if missing:
            emit(kind="left out", file=report.nodeid, needs=missing[1])
        else:
            _count_failure(report)


def pytest_runtest_logreport(report: Any) -> None:
    if _is_worker:
        return
    _variants.update(report.user_properties)
    if report.failed:
        _count_failure(report)
    elif report.skipped or report.when == "call":
        _counts[report.outcome] += 1
        if _counts.total() % _TESTS_BETWEEN_COUNTS == 0:
            _emit_counts()


def _count_failure(report: Any) -> None:
    _counts["failed"] += 1
    if _counts["failed"] <= _MOST_FAILURES:
        emit(kind="failure", test=report.nodeid, error=report.longreprtext[-_CHARACTERS:])


def _emit_counts() -> None:
    counts = {name: _counts[name] for name in ("passed", "failed", "skipped")}
    emit(kind="counts", **counts, variants=len(_variants), in_registers=sum(_variants.values()))


def pytest_sessionfinish(session: Any, exitstatus: int) -> None:
    """A file that needs a missing library is no failure, but a run that skips everything is."""
    if not _is_worker:
        _emit_counts()
        if exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
            session.exitstatus = int(_counts["failed"] > 0 or _counts["passed"] == 0)
