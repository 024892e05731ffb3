"""Rank millions of ids among their distinct values, on all cores and in little memory.

A value's *rank* is its position among the sorted distinct values, the *levels*. Sorting finds the
levels faster than a hash table that outgrows the cache. A rank is then looked up in the value's
*bucket*: the few levels that share its leading bits.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled
from kssreg._base.parallel import in_threads
from kssreg._data.byte_strings import hash_values

_TASK_ROWS = 2**20  # a task's copy of its rows stays small beside the column


def rank_integers(values: Array) -> tuple[Array, Array]:
    """The rank of each of the 64-bit `values`, (n,) int32, and their levels; none missing."""
    spans = [slice(start, start + _TASK_ROWS) for start in range(0, len(values), _TASK_ROWS)]
    levels = values[:0]
    for start in range(0, len(spans), 4):  # a few at a time, as each may have every level
        parts = in_threads(lambda span: _distinct(values[span].copy()), spans[start : start + 4])
        levels = _distinct(np.concatenate([levels, *parts]))
    # As unsigned distances from the least level, which cannot overflow.
    least = levels[:1].view(np.uint64)[0]
    distances = levels.view(np.uint64) - least
    shift = np.uint64(max(int(distances[-1]).bit_length() - len(levels).bit_length(), 0))
    sizes = np.bincount((distances >> shift).astype(np.intp))
    bucket_starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
    ranks = np.empty(len(values), np.int32)

    def look_up(span: slice) -> None:
        _find_ranks(
            values[span].view(np.uint64) - least, distances, bucket_starts, shift, ranks[span]
        )

    in_threads(look_up, spans)
    return ranks, levels


def _distinct(values: Array) -> Array:
    """The sorted distinct values of an array that may be reordered."""
    values.sort()
    return values[np.append(True, values[1:] != values[:-1])]


@compiled
def _find_ranks(
    values: Array, levels: Array, starts: Array, shift: np.uint64, ranks: Array
) -> None:
    """Find each value in `levels`, by bisection between the `starts` of its bucket and the next."""
    for i in range(len(values)):
        bucket = np.int64(values[i] >> shift)
        low, high = np.int64(starts[bucket]), np.int64(starts[bucket + 1]) - 1
        while low < high:
            middle = (low + high) >> 1
            if levels[middle] < values[i]:
                low = middle + 1
            else:
                high = middle
        ranks[i] = low


def rank_text(text: pa.ChunkedArray) -> tuple[Array, pa.Array] | None:
    """The rank of each text, -1 if it is missing, and the levels; by way of 64-bit hashes.

    None if there is no text, or if two texts have one hash, which is checked on every row.
    """
    parts = [
        chunk[start : start + _TASK_ROWS]
        for chunk in text.cast(pa.large_string()).chunks
        for start in range(0, len(chunk), _TASK_ROWS)
    ]
    if text.null_count == len(text):
        return None
    present = [part.drop_null() if part.null_count else part for part in parts]
    ranks, hashes = rank_integers(np.concatenate(in_threads(hash_values, present)).view(np.int64))
    ranks_by_part = np.split(ranks, np.cumsum([len(part) for part in present])[:-1])
    # One text for each hash, from the first part that has it.
    is_seen = np.zeros(len(hashes), bool)
    row_of = np.empty(len(hashes), np.int64)
    samples, sampled_ranks = [], []
    for part, part_ranks in zip(present, ranks_by_part, strict=True):
        rows = np.flatnonzero(~is_seen[part_ranks])
        row_of[part_ranks[rows]] = rows
        rows = rows[row_of[part_ranks[rows]] == rows]
        is_seen[part_ranks[rows]] = True
        samples.append(part.take(rows))
        sampled_ranks.append(part_ranks[rows])
    levels = pa.concat_arrays(samples)
    order = pc.sort_indices(levels).to_numpy()
    levels = levels.take(order)
    rank_of_hash = np.empty(len(hashes), np.int32)
    rank_of_hash[np.concatenate(sampled_ranks)[order]] = np.arange(len(hashes))

    def recode(number: int) -> bool:
        """Turn a part's ranks of hashes into those of texts; whether they give back its text."""
        ranks_by_part[number][:] = rank_of_hash[ranks_by_part[number]]
        return bool(levels.take(ranks_by_part[number]).equals(present[number]))

    if not all(in_threads(recode, range(len(present)))):
        return None
    if text.null_count == 0:
        return ranks, levels
    all_ranks = np.full(len(text), -1, np.int32)
    all_ranks[text.is_valid().to_numpy()] = ranks
    return all_ranks, levels
