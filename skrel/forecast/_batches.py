"""Work through draws and units in pieces that fit the processor's cache, on several threads."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from skrel._blas import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Array elements in one piece of work. At twice this, page faults take a third of the time.
BATCH_SIZE = 2**18


def slices(total: int, width: float, smallest: int = 1) -> list[slice]:
    """Cut range(total) so that a slice's length times ``width`` is about ``BATCH_SIZE``."""
    step = max(smallest, int(BATCH_SIZE / max(width, 1)))
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_threads: int
) -> Iterator[Result]:
    """``map``, in order. Overflow to infinity is meant here, so NumPy is kept quiet."""

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"), one_blas_thread():
            return function(item)

    items = list(items)
    if n_threads == 1 or len(items) <= 1:
        yield from map(quietly, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        # A bounded queue keeps the memory flat and lets an interrupt through promptly.
        for start in range(0, len(items), 16 * n_threads):
            yield from pool.map(quietly, items[start : start + 16 * n_threads])
