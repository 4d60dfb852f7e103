"""Array types and chunking."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
SingleArray = NDArray[np.float32]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def chunks(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` items that cover `count` items."""
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))
