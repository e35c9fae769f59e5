"""The points of series in a framework's arrays, which may have no float64."""

import numpy as np

from gpulls._core.arrays import Array, namespace
from gpulls._core.precision import DOUBLE
from gpulls._intake.reading.scales import Scale
from gpulls._pipeline.frameworks.operators import Framework
from gpulls._portable.series.polynomial import single_parts

_LOW_BITS = 255  # of a 32-bit integer, which float32 cannot hold with the rest


def split(framework: Framework, scale: Scale, t: Array) -> tuple[Array, Array | None]:
    """`Scale.split`, in the framework's widest precision."""
    if framework.widest.double:
        high, low = scale.split(t)
    elif namespace(t) is np:
        high, low = single_parts(*scale.split(t))
    elif framework.xp.isdtype(t.dtype, "integral") and framework.xp.iinfo(t.dtype).bits > 16:
        high, low = t - (t & _LOW_BITS), t & _LOW_BITS
    else:
        high, low = t, None
    return framework.array(high, DOUBLE), framework.array(low, DOUBLE)
