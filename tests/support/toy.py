"""A fit from outside the package, with an argument for each row, coefficient and problem."""

from gpulls._core.records.result import Result, record
from gpulls._pipeline.fit import SYSTEMS, Fit
from gpulls._pipeline.flat import flat


@record
class ToyResult(Result):
    x: object
    n_obs: object
    status: object


def solve(chunk):
    offset, prior, share = chunk.extras.values()
    found = chunk.lstsq(chunk.y - offset)
    return {"x": found.x + share[:, None] * (prior - found.x), "status": found.status}


TOY = Fit(
    "toy",
    f"{SYSTEMS}, offset[m], prior(n), share() -> x(n), n_obs():int64, status():int8",
    ToyResult,
    flat(solve),
)


def toy(a, b, *, offset=0.0, prior=0.0, share=0.0, weights=None, **usual):
    """Fits a·x to b − offset, and moves x that share of the way to the prior."""
    own = {"offset": offset, "prior": prior, "share": share}
    return TOY({"a": a, "b": b, "weights": weights, **own}, **usual)
