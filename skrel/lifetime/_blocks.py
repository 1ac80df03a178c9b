"""Ragged groups of rows as rectangular arrays in a few standard sizes.

JAX compiles once for each shape, so data of like size must come out the same shape. A block holds
rows of one group, so parameters are looked up once a block and not once a row.
"""

from typing import NamedTuple

import numpy as np

from skrel._typing import Array, Floats, Ints


def padded_size(size: int, smallest: int = 1) -> int:
    """Round up to a power of two, or from 32 on to one of four sizes an octave."""
    size = int(max(size, smallest))
    step = 1 << (size - 1).bit_length()
    if size > 32:
        step //= 8
    return -(-size // step) * step


def padded_groups(n_groups: int) -> int:
    """A finer :func:`padded_size`, because the sampler moves padding groups like real ones."""
    return next(
        (size for size in (1, 4, 6, 8, 10, 12, 16, 24) if size >= n_groups), padded_size(n_groups)
    )


class Blocks(NamedTuple):
    """Rows by block. Padding repeats a real row of the same group, with weight 0."""

    group: Array
    weight: Array
    columns: tuple[Array, ...]


def to_blocks(group: Ints, weight: Floats, *columns: Array) -> Blocks | None:
    """Lay rows out in blocks, or return None if there are none."""
    if not len(group):
        return None
    sizes = np.bincount(group)
    width = 8 if len(group) < 256 * np.count_nonzero(sizes) else 64
    counts = -(-sizes // width)
    block_group = np.repeat(np.arange(len(sizes)), counts)
    within = np.arange(counts.sum()) - (counts.cumsum() - counts)[block_group]
    position = within[:, None] * width + np.arange(width)
    real = position < sizes[block_group, None]
    first = (sizes.cumsum() - sizes)[block_group, None]
    rows = np.argsort(group, kind="stable")[first + np.where(real, position, 0)]
    blocks = Blocks(block_group, weight[rows] * real, tuple(column[rows] for column in columns))
    return lengthen(blocks, padded_size(len(rows), smallest=8))


def lengthen(blocks: Blocks, size: int) -> Blocks:
    """Add blocks of padding, up to ``size`` in all."""
    rows = np.minimum(np.arange(max(size, len(blocks.group))), len(blocks.group) - 1)
    weight = blocks.weight[rows] * (rows == np.arange(len(rows)))[:, None]
    return Blocks(blocks.group[rows], weight, tuple(column[rows] for column in blocks.columns))


def merge_rows(*columns: Array) -> tuple[Ints, Ints]:
    """Return one row of each set of equal rows, in sorted order, and every row's set."""
    varying = [column for column in columns if len(column) and (column != column[0]).any()]
    order = np.lexsort(varying[::-1]) if varying else np.arange(len(columns[0]))
    new = np.zeros(len(order), dtype=bool)
    new[:1] = True
    for column in varying:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    inverse = np.empty(len(order), dtype=np.int64)
    inverse[order] = new.cumsum() - 1
    return order[new], inverse


def ranges(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Chain range(start, start + length): return which range each value is from, and the value."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (starts - lengths.cumsum() + lengths)[owner]
