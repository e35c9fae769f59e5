"""Reports how far a call has come."""

import itertools
from collections.abc import Iterable, Iterator

from gpulls._core.options import current_progress


def run_with_progress(steps: Iterable[int], total: int) -> None:
    """Run `steps`, each of which yields the number of problems that it finished."""
    report = current_progress()
    if report is True:
        _run_with_bar(steps, total)
        return
    done = 0
    for count in steps:
        done += count
        if report:
            report(done, total)


def _run_with_bar(steps: Iterable[int], total: int) -> None:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    with tqdm(total=total, unit=" problems", unit_scale=True) as bar:
        for count in steps:
            bar.update(count)


class Tally:
    """Keeps work that is started again from being reported twice."""

    def __init__(self) -> None:
        self._reported = 0

    def news(self, attempt: Iterator[int]) -> Iterator[int]:
        for done in itertools.accumulate(attempt):
            if done > self._reported:
                count, self._reported = done - self._reported, done
                yield count
