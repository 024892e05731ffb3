"""Sums, look-ups and sorts by integer codes, in one pass and without temporaries.

`codes`, (n,), give each row's group as a number from 0. NumPy's `take` and `bincount` would first
widen them to 64 bits, and take one column at a time.

A *kernel* is a function that numba compiles, marked `compiled` or `compiled_vector`. It allocates
nothing, and writes into arrays that its caller passes.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.jit import compiled, compiled_vector
from kssreg._base.parallel import in_threads

_unsigned = np.uint64  # spares an inner loop numba's test for negative indices
_NO_SCALE = np.empty(0)
_TASK_ROWS = 2**20  # enough rows to be worth handing to a thread


def totals(codes: Array, count: int, values: Array, scale: Array | None = None) -> Array:
    """Each of `count` groups' sum of `values`, (n,) or (n, columns), with rows times `scale`."""
    sums = np.zeros((count, *values.shape[1:]))
    if values.size:
        columns = np.ascontiguousarray(values, float).reshape(len(codes), -1)
        _scatter(_int32(codes), _scale(scale), columns, sums.reshape(count, -1))
    return sums


def look_up(
    table: Array, codes: Array, scale: Array | None = None, out: Array | None = None
) -> Array:
    """Each row's entry of `table`, (groups,) or (groups, columns), times its `scale`.

    If `out` is given, which must be C-ordered, the entries are added to it.
    """
    out = np.zeros((len(codes), *table.shape[1:])) if out is None else out
    if out.size:
        source = np.ascontiguousarray(table, float).reshape(len(table), -1)
        codes, scale, target = _int32(codes), _scale(scale), out.reshape(len(codes), -1)
        in_threads(
            lambda rows: _gather(codes[rows], scale[rows], source, target[rows]),
            [slice(lo, lo + _TASK_ROWS) for lo in range(0, len(codes), _TASK_ROWS)],
        )
    return out


def rows_by_group(codes: Array, count: int) -> tuple[Array, Array]:
    """The rows sorted by group, (n,), and where each group starts among them, (count + 1,)."""
    order, start = np.empty(len(codes), np.int32), np.zeros(count + 2, np.int32)
    _counting_sort(_int32(codes), start, order)
    return order, start[:-1]


def membership(order: Array, start: Array) -> Sparse:
    """The (groups, n) matrix with ones at each group's rows, from `rows_by_group`'s arrays."""
    matrix = csr((len(start) - 1, len(order)))
    matrix.indptr, matrix.indices = start, order
    matrix.data = np.ones(len(order), np.int8)  # ones need no eight bytes a row
    return matrix


def pair_codes(first: Array, second: Array) -> Array:
    """Codes for the pairs of two codes that occur, numbered in the order of the pairs."""
    order, start = rows_by_group(first, int(first.max(initial=-1)) + 1)
    second, codes = _int32(second), np.empty(len(first), np.int32)
    counts = np.empty(len(start) - 1, np.int32)
    cuts = np.unique([*np.searchsorted(start, np.arange(0, len(first), _TASK_ROWS)), len(counts)])

    def rank(groups: tuple[int, int]) -> None:
        lo, hi = groups
        keys = np.empty(np.diff(start[lo : hi + 1]).max(), np.int64)
        _rank_within(order, start[lo : hi + 1], second, keys, codes, counts[lo:hi])

    in_threads(rank, list(zip(cuts[:-1], cuts[1:], strict=True)))
    _add_offsets(_int32(first), np.cumsum(counts, dtype=np.int32) - counts, codes)
    return codes


def few_distinct(columns: list[Array], most: int) -> Array | None:
    """Codes for the distinct rows of some (n,) columns, or None if there are more than `most`."""
    codes = np.zeros(len(columns[0]), np.int32)
    size = 1 << (4 * most).bit_length()  # a table that is mostly empty has short searches
    for column in columns:
        bits = np.ascontiguousarray(column, float).view(np.int64)
        if not _split_by(bits, codes, np.full((size, 3), -1, np.int64), most):
            return None
    return codes


def example_rows(codes: Array, count: int) -> Array:
    """One row of each of `count` groups, none of which may be empty."""
    examples = np.empty(count, np.int32)
    _last_rows(_int32(codes), examples)
    return examples


def _int32(codes: Array) -> Array:
    """The codes as the one type for which the kernels are compiled."""
    return np.require(codes, np.int32, ["C", "W"])


def _scale(scale: Array | None) -> Array:
    """The scale as the kernels take it: an empty array stands for all ones."""
    return _NO_SCALE if scale is None else np.require(scale, float, ["C", "W"])


@compiled_vector
def _scatter(codes: Array, scale: Array, values: Array, out: Array) -> None:
    """Add `scale[i] * values[i]` to `out[codes[i]]`, for each row i."""
    for i in range(len(codes)):
        group, factor = _unsigned(codes[i]), scale[i] if len(scale) else 1.0
        if values.shape[1] == 1:  # a loop over one column would cost more than its work
            out[group, 0] += factor * values[i, 0]
        else:
            for c in range(values.shape[1]):
                out[group, c] += factor * values[i, c]


@compiled_vector
def _gather(codes: Array, scale: Array, table: Array, out: Array) -> None:
    """Add `scale[i] * table[codes[i]]` to `out[i]`, for each row i."""
    for i in range(len(codes)):
        group, factor = _unsigned(codes[i]), scale[i] if len(scale) else 1.0
        if table.shape[1] == 1:
            out[i, 0] += factor * table[group, 0]
        else:
            for c in range(table.shape[1]):
                out[i, c] += factor * table[group, c]


@compiled
def _counting_sort(codes: Array, start: Array, order: Array) -> None:
    """Fill `order` with the rows sorted by group, and `start` with where each group begins.

    `start` comes as groups + 2 zeros. Counts go in two places late, and placing the rows moves
    each start on to the next group's, so that `start[:-1]` ends up right.
    """
    for code in codes:
        start[_unsigned(code + 2)] += 1
    for group in range(2, len(start)):
        start[group] += start[group - 1]
    for i in range(len(codes)):
        next_place = _unsigned(codes[i] + 1)
        order[_unsigned(start[next_place])] = i
        start[next_place] += 1


@compiled
def _rank_within(
    order: Array, start: Array, values: Array, keys: Array, ranks: Array, counts: Array
) -> None:
    """Give each row the rank of its value among its group's distinct ones, and count those.

    A key is a value with its row in the low 32 bits. Shell's sort suits groups of any size.
    """
    for group in range(len(counts)):
        size = start[group + 1] - start[group]
        for j in range(size):
            row = order[_unsigned(start[group] + j)]
            keys[j] = (np.int64(values[_unsigned(row)]) << 32) + row
        gap = 1
        while gap < size // 9:
            gap = 3 * gap + 1
        while gap:
            for j in range(gap, size):
                key, place = keys[j], j
                while place >= gap and keys[_unsigned(place - gap)] > key:
                    keys[_unsigned(place)] = keys[_unsigned(place - gap)]
                    place -= gap
                keys[_unsigned(place)] = key
            gap //= 3
        count = 0
        for j in range(size):
            count += j == 0 or keys[j] >> 32 != keys[j - 1] >> 32
            ranks[_unsigned(keys[j] & 0xFFFFFFFF)] = count - 1
        counts[group] = count


@compiled
def _add_offsets(groups: Array, offsets: Array, codes: Array) -> None:
    """Add its group's offset to each row's code."""
    for i in range(len(codes)):
        codes[i] += offsets[_unsigned(groups[i])]


@compiled
def _split_by(values: Array, codes: Array, table: Array, most: int) -> bool:
    """Recode the rows by (code, value), unless there are more than `most` such pairs.

    `table` is an open hash table, whose rows hold a new code, and its old code and value.
    """
    count, mask = 0, len(table) - 1
    for i in range(len(codes)):
        mixed = (values[i] ^ (values[i] >> 32)) + codes[i] * 0x3C6EF372FE94F82B
        slot = ((mixed * 0x2545F4914F6CDD1D) >> 40) & mask
        while table[slot, 0] >= 0 and (table[slot, 1] != codes[i] or table[slot, 2] != values[i]):
            slot = (slot + 1) & mask
        if table[slot, 0] < 0:
            if count == most:
                return False
            table[slot, 0], table[slot, 1], table[slot, 2] = count, codes[i], values[i]
            count += 1
        codes[i] = table[slot, 0]
    return True


@compiled
def _last_rows(codes: Array, out: Array) -> None:
    """Set `out[group]` to the last row of each group."""
    for i in range(len(codes)):
        out[_unsigned(codes[i])] = i
