"""Runs a pursuit on the chunks of a batch, and gives its answers in the user's scale."""

import functools
import math
from typing import NamedTuple

from gpulls._core.arrays import Array, Namespace
from gpulls._core.batch import Batch
from gpulls._core.chunks import chunks
from gpulls._core.precision import precision_of
from gpulls._core.rank import tolerances
from gpulls._core.status import NONFINITE, NOT_CONVERGED, OK
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.runner import Box
from gpulls._fits.sparse import greedy
from gpulls._fits.sparse.dictionary import Atoms, Signals, load_problems, of_atoms, shared_atoms
from gpulls._portable.elementary import keep, nan_unless, zeros
from gpulls._portable.scaling import shift

# Under a tol, OMP's factors first have room for so many atoms. A chunk that needs more is done
# again, with so many times the room.
_FIRST_ROOM, _GROWTH = 16, 4
_DICTIONARY_COPIES = 5


class Stopping(NamedTuple):
    orthogonal: bool
    n_nonzero: int | None
    has_tol: bool
    maxiter: int | None = None

    def width(self, m: int, n: int) -> int:
        return self.n_nonzero or min(m, n)


class Search:
    """The search for atoms of one call."""

    def __init__(self, rule: Stopping, batch: Batch) -> None:
        self._rule, self._width = rule, rule.width(batch.m, batch.n)
        self._batch = batch = batch.with_a_row()
        m, n, grows = batch.m, batch.n, rule.orthogonal and rule.has_tol
        self._most_room = min(rule.width(m, n), min(m, n) if rule.orthogonal else n + 1)
        self._room = min(_FIRST_ROOM, self._most_room) if grows else self._most_room
        self._shared: list[Atoms | None] = []  # once loaded

    @property
    def problem_bytes(self) -> int:
        (m, n), room = self._batch.a.shape[-2:], self._room
        entries = 3 * room * (m + room) * self._rule.orthogonal + 8 * (m + n + self._width)
        return int(entries * self._batch.precision.itemsize)

    def compute(self, engine: Engine, part: Batch, _: Box) -> tuple[Array, ...]:
        self._shared = self._shared or [shared_atoms(engine.place, self._batch)]
        return self._in_pieces(engine, part.with_a_row(), *self._shared)

    def _in_pieces(self, engine: Engine, part: Batch, shared: Atoms | None) -> tuple[Array, ...]:
        place, xp, work = engine.place, engine.place.xp, engine.memory.work_bytes()
        most = max(work // self.problem_bytes, 1)
        if shared is None:
            dictionary_bytes = _DICTIONARY_COPIES * part.m * part.n * part.precision.itemsize
            most = min(most, part.k * max(work // dictionary_bytes, 1))
        if math.prod(part.grid) > most:
            found = [self._in_pieces(engine, part.part(i), shared) for i in chunks(part.grid, most)]
            return tuple(map(xp.concat, zip(*found, strict=True)))
        if (problems := load_problems(place, part, shared)) is None:
            return self._in_pieces(engine, part, None)
        if answers := self._pursue(xp, problems):
            return answers
        self._room = min(_GROWTH * self._room, self._most_room)
        del problems
        return self._in_pieces(engine, part, shared)

    def _pursue(self, xp: Namespace, problems: Signals) -> tuple[Array, ...] | None:
        """The answers, or None if the room was too small."""
        rule, room, b, status = self._rule, self._room, problems.b, problems.status
        epsilon = precision_of(b).epsilon
        noise = tolerances(b.shape[1], 1, epsilon, epsilon, None, "auto").noise
        found = greedy.start(xp, b, problems.tol, noise, room, rule.orthogonal)
        if rule.orthogonal:
            step = functools.partial(greedy.orthogonal_step, noise=noise)
            found = greedy.pursue(xp, problems.atoms.dictionary, found, step, room)
            if room < self._most_room and xp.any(found.active):
                return None
            found = found._replace(coef=greedy.orthogonal_coef(xp, found))
        else:
            step = functools.partial(greedy.matching_step, stop_when_full=bool(rule.n_nonzero))
            turns = rule.maxiter or 100 * max(room, 10)
            found = greedy.pursue(xp, problems.atoms.dictionary, found, step, turns)
            if rule.has_tol:
                short = (found.rss > found.goal) & (status == OK)
                short = short & (found.indices[:, -1] < 0) if rule.n_nonzero else short
                status = xp.where(short, NOT_CONVERGED, status)
        return _in_user_scale(xp, problems._replace(status=status), found, self._width)


def _in_user_scale(
    xp: Namespace, problems: Signals, found: greedy.Pursuit, width: int
) -> tuple[Array, ...]:
    indices, atoms, exponent = found.indices, problems.atoms, problems.b_exponent
    chosen = keep(xp, indices >= 0, indices)
    coef = found.coef * of_atoms(xp, atoms.inverse_norm, chosen)
    coef = shift(xp, coef, exponent[:, None] - of_atoms(xp, atoms.exponent, chosen))
    status = xp.where(xp.all(xp.isfinite(coef), axis=1), problems.status, NONFINITE)
    if (spare := width - coef.shape[1]) > 0:
        indices = xp.concat([indices, zeros(xp, (coef.shape[0], spare), indices) - 1], axis=1)
        coef = xp.concat([coef, zeros(xp, (coef.shape[0], spare), coef)], axis=1)
    sound = (status == OK) | (status == NOT_CONVERGED)
    return (
        xp.where(sound[:, None], indices[:, :width], -1),
        nan_unless(xp, sound, coef[:, :width]),
        nan_unless(xp, sound, shift(xp, found.rss, 2 * exponent)),
        problems.n_obs,
        status,
    )
