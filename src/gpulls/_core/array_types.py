"""Type variables that tell an editor which arrays a public function returns."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

NumPyArray: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[Any]]

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    # The type of a result's fields. The default keeps a bare `LstsqResult` a valid annotation.
    ArrayT = TypeVar("ArrayT", bound=Any, default=Any)
else:
    from typing import TypeVar

    ArrayT = TypeVar("ArrayT")  # a default needs Python 3.13

# The type of the observations, and so of the results: a NumPy array of any dtype, or else `Any`.
# Type checkers take the last constraint that fits, so the order matters.
DataT = TypeVar("DataT", Any, NumPyArray)
