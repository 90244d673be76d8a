"""Hashes that are the same on every machine. Calibrators and saved state depend on them."""

import numpy as np
import pyarrow as pa

# 2^64 over the golden ratio. It is SplitMix64's step, and its multiples spread evenly.
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)

_WORD = 8  # bytes
# For each number of bytes, the mask that keeps that many of a little-endian word.
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(_WORD + 1)], np.uint64)
_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)  # SplitMix64's
_ALL_BITS = 2**64 - 1


def hash_keys(keys: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """64 bits for each key, from its length and its UTF-8 bytes. A null counts as empty.

    >>> hash_keys(pa.array(["a", "b", "a"])) % 1000
    array([897,  75, 897], dtype=uint64)
    """
    keys = keys.fill_null("").cast(pa.large_string())
    if isinstance(keys, pa.ChunkedArray):
        keys = keys.combine_chunks()
    if not len(keys):
        return np.zeros(0, np.uint64)
    _, offset_buffer, text_buffer = keys.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[keys.offset : keys.offset + len(keys) + 1]
    padded_text = text_buffer[offsets[0] : offsets[-1]].to_pybytes() + bytes(_WORD)
    # Overlapping words: entry i is the eight bytes from byte i on.
    word_at = np.ndarray(len(padded_text) - _WORD + 1, "<u8", padded_text, strides=(1,))

    # Each round mixes in the next word of every key that has one. A key takes at least one round.
    rows: np.ndarray | slice = slice(None)  # A slice spares two copies, while no key has ended.
    starts = offsets[:-1] - offsets[0]
    bytes_left = np.diff(offsets)
    hashes = mix_bits(bytes_left.astype(np.uint64))
    while len(starts):
        words = word_at[starts] & _MASKS[np.minimum(bytes_left, _WORD)]
        hashes[rows] = mix_bits(hashes[rows] ^ words)
        has_more = bytes_left > _WORD
        if not has_more.all():
            rows = np.flatnonzero(has_more) if isinstance(rows, slice) else rows[has_more]
            starts = starts[has_more]
            bytes_left = bytes_left[has_more]
        starts += _WORD
        bytes_left -= _WORD
    return hashes


def hash_key(key: str) -> int:
    """As `hash_keys`, for one key, without the cost of arrays.

    >>> hash_key("a") % 1000
    897
    """
    text = key.encode(errors="surrogatepass")
    bits = _mix_integer(len(text))
    for start in range(0, max(len(text), 1), _WORD):
        bits = _mix_integer(bits ^ int.from_bytes(text[start : start + _WORD], "little"))
    return bits


def mix_bits(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014), in place."""
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(_MULTIPLIERS[0])
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(_MULTIPLIERS[1])
    bits ^= bits >> np.uint64(31)
    return bits


def _mix_integer(bits: int) -> int:
    """As `mix_bits`."""
    bits ^= bits >> 30
    bits = bits * _MULTIPLIERS[0] & _ALL_BITS
    bits ^= bits >> 27
    bits = bits * _MULTIPLIERS[1] & _ALL_BITS
    return bits ^ bits >> 31
