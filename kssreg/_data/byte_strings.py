"""Hash the values of Arrow arrays by their bytes, without a Python object for each.

Saved checksums are made of these hashes, so they must never change.

They serve to find equal text ids, so that only the distinct texts need sorting, and to tell whether
a file's rows have changed since a fit. A `compiled` function, or *kernel*, is compiled by numba.
"""

import numpy as np
import pyarrow as pa
from pyarrow import types

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled, compiled_inline

# The multipliers of the SplitMix64 generator (Steele, Lea and Flood, 2014).
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_WORD_BYTES = 8


def hash_values(values: pa.Array) -> Array:
    """A 64-bit hash of each value, (n,), of text or of any type of fixed width in bytes.

    That of a missing value is arbitrary.
    """
    if types.is_string(values.type) or "binary" in str(values.type) or "view" in str(values.type):
        values = values.cast(pa.large_binary())
    rows = slice(values.offset, values.offset + len(values) + 1)
    if types.is_large_string(values.type) or types.is_large_binary(values.type):
        starts = np.frombuffer(values.buffers()[1], np.int64)[rows].copy()
    else:
        starts = np.arange(rows.start, rows.stop, dtype=np.int64) * (values.type.bit_width // 8)
    content = np.frombuffer(values.buffers()[-1] or b"", np.uint8)
    content.flags.writeable = False  # so that one compiled kernel serves memory-mapped files
    hashes = np.empty(len(values), np.uint64)
    _hash_each(content, starts, hashes)
    return hashes


@compiled_inline
def _scrambled(word: np.uint64) -> np.uint64:
    """A one-to-one function in which each bit depends on all of `word`."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MULTIPLIER
    return word ^ (word >> np.uint64(31))


@compiled
def _hash_each(content: Array, starts: Array, hashes: Array) -> None:
    """Set `hashes[i]` from the bytes of `content` between `starts[i]` and `starts[i + 1]`."""
    for i in range(len(hashes)):
        end = starts[i + 1]
        state = _scrambled(np.uint64(end - starts[i] + 1))
        for start in range(starts[i], end, _WORD_BYTES):
            word = np.uint64(0)
            for position in range(start, min(start + _WORD_BYTES, end)):
                word = (word << np.uint64(8)) | np.uint64(content[position])
            state = _scrambled(state ^ word)
        hashes[i] = state


@compiled
def mix(hashes: Array, further: Array) -> None:
    """Fold a `further` hash into each of `hashes`, so that the order of folding matters."""
    for i in range(len(hashes)):
        hashes[i] = _scrambled(hashes[i] + _FIRST_MULTIPLIER) ^ further[i]
