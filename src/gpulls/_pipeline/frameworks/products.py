"""Products of matrices and vectors that never expand a matrix which the problems share."""

import functools
import math
import operator
from collections.abc import Sequence

from gpulls._core.arrays import Array, is_abstract, namespace
from gpulls._core.devices import home_of
from gpulls._pipeline.frameworks.operators import Arrays, Framework, Operator, Point
from gpulls._portable.elementary import adjoint, conj


def times(framework: Framework, matrices: Array, vectors: Array) -> Array:
    return framework.matmul(matrices, vectors[..., None])[..., 0]


def outer(framework: Framework, pairs: Sequence[tuple[Array, Array]], like: Array) -> Array:
    """Σ u·vᴴ over the pairs, and over the problems that share a matrix of `like`."""
    xp = framework.xp
    (u, v), *others = pairs
    if not others:
        return _summed_product(framework, u[..., None], conj(xp, v)[..., None, :], like)
    # To stack the pairs saves passes over matrices of their own, unless a compiler fuses those. And
    # JAX transposes a product only if one of its factors is constant.
    if like.shape[:-2] != u.shape[:-1] or any(is_abstract(x) for pair in pairs for x in pair):
        return functools.reduce(operator.add, (outer(framework, [pair], like) for pair in pairs))
    left, right = (xp.stack(side, axis=-2) for side in zip(*pairs, strict=True))
    return _summed_product(framework, left.mT, conj(xp, right), like)


def _summed_product(framework: Framework, left: Array, right: Array, like: Array) -> Array:
    """The batch axes on which `like` is broadcast, and the factors are not, join the inner axis."""
    xp, axes = framework.xp, left.ndim - 2
    if not (summed := [i for i in range(axes) if like.shape[i] == 1 and left.shape[i] != 1]):
        return framework.matmul(left, right)
    order = (*(i for i in range(axes) if i not in summed), *summed, axes, axes + 1)
    inner = math.prod(left.shape[i] for i in summed) * right.shape[-2]

    def joined(x: Array) -> Array:
        kept = (1 if i in summed else x.shape[i] for i in range(axes))
        return xp.reshape(xp.permute_dims(x, order), (*kept, inner, x.shape[-1]))

    return framework.matmul(joined(left.mT).mT, joined(right))


def _multiply(left: Array, right: Array) -> tuple[Array]:
    xp = namespace(left)
    with home_of({"left": left}).activate():
        if right.shape[-1] == 1 == math.prod(left.shape[:-2]):  # one product for all the vectors
            rows = xp.reshape(right, (math.prod(right.shape[:-2]), right.shape[-2]))
            found = rows @ xp.reshape(left, left.shape[-2:]).mT
            return (xp.reshape(found, (*right.shape[:-2], left.shape[-2], 1)),)
        return (left @ right,)


def _gradient(point: Point, seeds: Arrays) -> Arrays:
    framework, left, right = point.framework, point.given["left"], point.given["right"]
    xp, seed, slopes = framework.xp, seeds["product"], {}
    if "left" in point.moving:
        slopes["left"] = _summed_product(framework, seed, adjoint(xp, right), left)
    if "right" in point.moving:
        slopes["right"] = _summed_product(framework, adjoint(xp, left), seed, right)
    return slopes


# For PyTorch, whose own product autocast and TF32 would change, even in a compiled backward pass.
MATMUL = Operator("matmul", "left(m,k), right(k,n) -> product(m,n)", _multiply, _gradient)
