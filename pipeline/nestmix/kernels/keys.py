"""Hashes of keys, and a number for each distinct one."""

import functools

import numpy as np
import pyarrow as pa

from nestmix.arrays import Array, Hashes, Ints, Positions
from nestmix.kernels.conventions import inlined
from nestmix.kernels.loader import kernel

# The hashes of this many first bytes of a text are looked up.
_TABULATED = 48


def hash_text(values: pa.Array) -> Hashes:
    """For each value, the sum over its bytes of a hash of the byte and its position."""
    hashes = np.empty(len(values), np.uint64)
    _hash_text(*text_buffers(values), _byte_hashes(), hashes)
    return hashes


def number_distinct(bits: Hashes) -> tuple[Ints, int]:
    """A code from 0 for each value, in order of appearance, and their number."""
    width = max(2 * len(bits) - 1, 1).bit_length()
    codes = np.empty(len(bits), np.int64)
    count = np.zeros(1, np.int64)
    table = np.zeros(2**width, np.uint32 if width <= 32 else np.uint64)
    _number_distinct(bits, 64 - width, table, np.empty(len(bits) + 1, np.uint64), codes, count)
    return codes, int(count[0])


def equal_by_code(values: pa.Array, codes: Ints, count: int) -> bool:
    """Whether the texts that share a code are all the same."""
    differences = np.zeros(1, np.int64)
    _compare_text(*text_buffers(values), codes.view(np.uint64), np.zeros(count, np.uint64), differences)
    return not differences[0]


def text_buffers(values: pa.Array) -> tuple[Array, Array]:
    """Where each value starts and the last one stops, and the bytes."""
    _, offsets, content = values.buffers()
    ends = np.frombuffer(offsets, np.uint32, len(values) + 1, 4 * values.offset) if len(values) else np.zeros(1, "u4")
    return ends, np.frombuffer(content or b"", np.uint8)


@functools.cache
def _byte_hashes() -> Hashes:
    """The hash of each byte value at each of a text's first positions, at the index 256·position + byte."""
    hashes = np.zeros(256 * _TABULATED, np.uint64)
    mix_into_hashes(np.arange(len(hashes), dtype=np.uint64), hashes)
    return hashes


@inlined
def _mixed(value: np.uint64) -> np.uint64:
    """The SplitMix64 hash of a 64-bit value."""
    value += np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def mix_into_hashes(bits: Hashes, hashes: Hashes) -> None:
    """Set hashes[i] to the SplitMix64 hash of hashes[i] XOR bits[i]."""
    for i in range(len(bits)):
        hashes[i] = _mixed(hashes[i] ^ bits[i])


@kernel
def fold_into_hashes(bits: Hashes, hashes: Hashes) -> None:
    """Fold one column's `bits` into the rows' `hashes`, in place, by one multiplication and one shift.

    That is a third of the cost of a full mix, which follows once after the last column.
    """
    for i in range(len(bits)):
        folded = (hashes[i] + bits[i]) * np.uint64(0xBF58476D1CE4E5B9)
        hashes[i] = folded ^ (folded >> np.uint64(32))


@kernel
def tally_slots(hashes: Hashes, rows: Ints, least: Hashes) -> None:
    """Add to `rows` the number of hashes in each slot, and lower `least` to the least hash of each class.

    A hash's slot and class are its last bits, so both arrays have a power of two as their length.
    """
    slots, classes = np.uint64(len(rows) - 1), np.uint64(len(least) - 1)
    for i in range(len(hashes)):
        rows[hashes[i] & slots] += 1
        least[hashes[i] & classes] = min(least[hashes[i] & classes], hashes[i])


@kernel
def _hash_text(ends: Array, content: Array, known: Hashes, hashes: Hashes) -> None:
    """hashes[row] = Σ hash(256·position + byte) over content[ends[row] : ends[row + 1]]. `known` tabulates hash."""
    for row in range(len(hashes)):
        total, position = np.uint64(0), np.uint64(0)
        for byte in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
            cell = position + np.uint64(content[byte])
            total += known[cell] if cell < np.uint64(len(known)) else _mixed(cell)
            position += np.uint64(256)
        hashes[row] = total


@kernel
def _number_distinct(bits: Hashes, shift: int, table: Array, seen: Hashes, codes: Ints, count: Ints) -> None:
    """Give each of `bits` a code from 0 in order of appearance, and write their number to count[0].

    `table` is a hash table with open addressing, of 2^(64 − shift) zeros. A slot takes one more than a code, and `seen`
    has the value at that index.
    """
    distinct = np.uint64(0)
    last_slot = np.uint64(len(table) - 1)
    for row in range(len(bits)):
        value = bits[row]
        slot = _mixed(value) >> np.uint64(shift)
        while table[slot] and seen[table[slot]] != value:
            slot = (slot + np.uint64(1)) & last_slot
        if not table[slot]:
            distinct += np.uint64(1)
            table[slot] = distinct
            seen[distinct] = value
        codes[row] = np.int64(table[slot]) - 1
    count[0] = distinct


@kernel
def _compare_text(ends: Array, content: Array, codes: Positions, earlier: Positions, differences: Ints) -> None:
    """Set differences[0] to non-zero if two texts with the same code differ.

    A row's text is content[ends[row] : ends[row + 1]]. `earlier` starts as zeros, and takes 2³²·start + length + 1 of
    each code's first text.
    """
    unequal = np.uint64(0)
    for row in range(len(codes)):
        start, length = np.uint64(ends[row]), np.uint64(ends[row + 1] - ends[row])
        if not earlier[codes[row]]:
            earlier[codes[row]] = (start << np.uint64(32)) + length + np.uint64(1)
            continue
        first_text = earlier[codes[row]] - np.uint64(1)
        if first_text & np.uint64(0xFFFFFFFF) != length:
            unequal |= np.uint64(1)
            continue
        for byte in range(length):
            unequal |= np.uint64(content[start + byte] ^ content[(first_text >> np.uint64(32)) + byte])
    differences[0] = unequal
