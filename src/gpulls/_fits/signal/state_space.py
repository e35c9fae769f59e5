"""From the arguments of `kalman_smooth` to a batch, and from a part of that to a model."""

import numpy as np

from gpulls._core.arrays import Array, namespace, tracks_gradient, unbroadcast
from gpulls._core.batch import Batch
from gpulls._core.devices import home_of
from gpulls._core.precision import DOUBLE, precision_of
from gpulls._core.rank import definite_tolerances
from gpulls._core.records.outputs import Outputs
from gpulls._core.shapes import Shape, broadcast
from gpulls._core.status import NONFINITE, OK, SINGULAR
from gpulls._dispatch.engine import Engine
from gpulls._dispatch.factoring import cholesky
from gpulls._intake.arguments import Argument, read_real
from gpulls._intake.problems import Fields
from gpulls._pipeline.declaration import Request
from gpulls._portable.elementary import Subset, identities, keep
from gpulls._portable.loading import flag
from gpulls._portable.series.roots import semidefinite
from gpulls._portable.series.sweeps import StateSpace

# In the order of a batch's factors, and of a StateSpace: the axes of one step of each argument.
CORES = {
    "z": "p",
    "transition": "nn",
    "observation": "pn",
    "process_cov": "nn",
    "observation_cov": "pp",
    "initial_mean": "n",
    "initial_cov": "nn",
    "offset": "n",
}
_REAL = "give its real and imaginary parts components of their own"


def _is_by_step(name: str) -> bool:
    return not name.startswith("initial")


def _declared(name: str) -> str:
    core = ",".join("m" * _is_by_step(name) + CORES[name].upper())
    return f"z[{core}]:stacked" if name == "z" else f"{name}({core}):stacked"


MODEL = ", ".join(map(_declared, CORES)) + "?"


def take_model(request: Request, fields: Fields) -> tuple[Batch, Outputs]:
    """The batch's factors are the arguments, each (*grid, T or 1, core). Its mask is z's."""
    given = request.operands.items()
    adopted = {name: read_real(name, x, _REAL) for name, x in given if x is not None}
    arrays = {name: x.values if name == "z" else x.filled() for name, x in adopted.items()}
    home, z = home_of(arrays), tuple(arrays["z"].shape)
    if not z or z[1:][-1:] == (0,):
        raise ValueError(f"z must have shape (..., T, p) with p at least 1, or (T,), not {z}")
    *_, steps, p = z = (*z, 1) if len(z) == 1 else z
    # Any matrix that is wrong is named before n is used.
    sizes = {"p": p, "n": (1, *arrays["transition"].shape)[-1]}
    grid, lined = z[:-2], []
    for name, x in arrays.items():
        shape = z if name == "z" else _line_up(name, tuple(x.shape), z, sizes)
        if (stretched := broadcast(grid, shape[: len(grid)])) is None:
            raise ValueError(
                f"the batch axes of {name}, of shape {tuple(x.shape)}, do not broadcast with the "
                f"{grid} of z and the other arguments; give each that length, or length 1"
            )
        x, grid = namespace(x).reshape(x, shape), stretched
        lined.append(unbroadcast(x, len(grid) + (name != "z")))
    mask = adopted["z"].mask
    # Single precision drifts over a long series, and cannot hold a wide prior beside the data.
    a = np.broadcast_to(0.0, (*(1,) * len(grid), steps, sizes["n"]))
    masks = () if mask is None else (mask.reshape(z),)
    batch = Batch(a, a[..., 0], None, None, masks, False, DOUBLE, grid, len(grid), tuple(lined))
    with home.activate():
        return batch, Outputs(home, grid, fields(precision_of(lined[0]), *a.shape[-2:]))


def _line_up(name: str, shape: Shape, z: Shape, sizes: dict[str, int]) -> Shape:
    """The shape with all the batch axes, and one of steps."""
    letters, axes, steps = CORES[name], len(z) - 2, z[-2]
    core, by_step = tuple(sizes[letter] for letter in letters), _is_by_step(name)
    front, written = shape[: max(len(shape) - len(core), 0)], ", ".join(letters)
    if by_step and len(core) == 2:
        fits = len(front) in (0, axes + 1)
        rule = f"({written}), or (..., T, {written}) with {axes + 3} axes, one more than z's {z}"
    else:
        fits = len(front) <= axes + by_step
        rule = f"(..., {'T, ' * by_step}{written}), with no more batch axes than z's {z}"
    if not fits or len(shape) < len(core):
        mend = "add axes by indexing with None"
        if not shape:
            mend = "for a scalar s, pass " + (f"s * numpy.eye({core[0]})" if core[1:] else "[s]")
        raise ValueError(f"{name} must have shape {rule}, not {shape}; {mend}")
    if shape[len(front) :] != core or 0 in core:
        raise ValueError(
            f"{name} of shape {shape} must end in ({written}) = {core}, where n ≥ 1 counts the "
            "columns of transition, and p the components of z"
        )
    if by_step and front and front[-1] not in (1, steps):
        raise ValueError(
            f"{name} of shape {shape} has {front[-1]} steps, but z has {steps}; give it as many, "
            "of which the last may go unused, or 1"
        )
    front = front if by_step else (*front, 1)
    return (*(1,) * (axes + 1 - len(front)), *front, *core)


def load_model(engine: Engine, batch: Batch) -> tuple[StateSpace, Array]:
    """The model, with the status that its covariances give each series."""
    place, xp = engine.place, engine.place.xp
    given = dict(zip(CORES, batch.factors, strict=False))
    given["z"] = Argument(given["z"], batch.masks[0] if batch.masks else None).filled()
    arrays = {name: place.put(x, batch.precision) for name, x in given.items()}
    status = xp.zeros(batch.grid, dtype=xp.int8, device=place.device)
    # For a derivative, each gap is an observation of pure noise, which no other may share.
    is_tracked = any(map(tracks_gradient, arrays.values())) and xp.any(xp.isnan(arrays["z"]))
    for name in ("process_cov", "observation_cov", "initial_cov"):
        s, epsilon = arrays[name], max(precision_of(given[name]).epsilon, batch.precision.epsilon)
        arrays[name], verdicts = _roots(engine, s, epsilon)
        if name == "process_cov":  # the last step's is unused
            verdicts = verdicts[..., : min(batch.m - 1, s.shape[-3])]
        if name == "observation_cov" and (
            is_tracked or (s.shape[-3] > 1 and xp.any(verdicts != OK))
        ):
            arrays[name], verdicts = _roots(engine, _without_gaps(engine, s, arrays["z"]), epsilon)
        if verdicts.shape[-1]:
            status = xp.maximum(status, xp.max(verdicts, axis=-1))
    return StateSpace(*(arrays.get(name) for name in CORES)), status


def _without_gaps(engine: Engine, s: Array, z: Array) -> Array:
    """A covariance of one step may hold anything for the components that the step lacks."""
    xp = engine.place.xp
    gaps = xp.isnan(z)
    eye = identities(xp, s.shape[-1], like=s)[0, ...]
    return xp.where(gaps[..., None] | gaps[..., None, :], eye, s)


def _roots(engine: Engine, s: Array, epsilon: float) -> tuple[Array, Array]:
    """And a status for each. By the Cholesky primitive, and with pivoting where that refuses."""
    xp, shape = engine.place.xp, s.shape
    s, limits = xp.reshape(s, (-1, *shape[-2:])), definite_tolerances(shape[-1], epsilon)
    root, status = cholesky(engine._replace(tolerances=limits), s)[:2]
    # That also takes a bare lower triangle, which is no covariance.
    bare = xp.all(xp.triu(s, k=1) == 0, axis=(1, 2)) & xp.any(xp.tril(s, k=-1) != 0, axis=(1, 2))
    if doubtful := Subset(xp, (status == SINGULAR) | (bare & (status == OK))):
        s = doubtful.take(s)
        size = xp.sqrt(xp.linalg.diagonal(s))
        bound = size[:, :, None] * size[:, None, :]
        fits = (xp.abs(s - s.mT) <= limits.noise * bound) & (xp.abs(s) <= 2 * bound)
        found, sound = semidefinite(xp, s, epsilon)
        verdict = flag(xp, ~(sound & xp.all(fits, axis=(1, 2))), SINGULAR)
        root, status = doubtful.put(root, found), doubtful.put(status, verdict)
    root = keep(xp, (status < NONFINITE)[:, None, None], root)
    return xp.reshape(root, shape), xp.reshape(status, shape[:-2])
