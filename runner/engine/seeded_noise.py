"""The noise of a simulation: a pure function of the seed, the block's name, the run, the step and the channel.

No generator has a state, so any part of any run can be drawn alone, in any order and in any layout. SplitMix64's
mixing function (Steele, Lea and Flood, 2014) turns the coordinates into 64 bits, and the Box-Muller transform
turns those into two draws. The transform works in single precision, where NumPy has vector instructions for it;
its tails reach 9 sigma. Whoever knows the seed knows the noise: never use it for a real release.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpblocks.theory.arrays import Array, Indices, aligned

Words: TypeAlias = NDArray[np.uint64]
Singles: TypeAlias = NDArray[np.float32]

INITIAL = -1  # the step whose draws make the initial state
PAIR_BITS = 28  # of a counter; the step has the rest
PIECE = 1 << 15  # words worked on at once, so that they stay in the cache

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((np.uint64(0xBF58476D1CE4E5B9), np.uint64(27)), (np.uint64(0x94D049BB133111EB), np.uint64(31)))


@dataclass(frozen=True)
class SeededNoise:
    """Called with a block's name, a step and a width, it gives standard normal draws of shape (runs, width)."""

    seed: int
    runs: Sequence[int]

    def __call__(self, block: str, step: int, width: int) -> Array:
        draws = np.empty((1, width, len(self.runs), 1))
        Stream(self.seed, block, self.runs).fill(draws, np.array([[step]]))
        return draws[0, :, :, 0].T


class Stream:
    """One block's draws in some runs."""

    def __init__(self, seed: int, block: str, runs: Sequence[int]) -> None:
        digest = hashlib.blake2b(f"{seed} {block}".encode(errors="surrogatepass"), digest_size=16).digest()
        run_key, self._counter_key = np.frombuffer(digest, dtype="<u8")
        self._runs = _split_mix(np.asarray(runs, dtype=np.uint64), run_key)[:, None]
        self._room = _room(0)  # kept, since fresh memory is not in the cache

    def fill(self, out: Array, steps: Indices) -> None:
        """Set out[i, channel, run, j] to the draw at step `steps[i, j]`."""
        rows, width, runs, columns = out.shape
        if not out.size:
            return
        pairs, lanes = (width + 1) // 2, runs * columns
        across = min(pairs, max(PIECE // lanes, 1))
        down = min(rows, max(PIECE // (across * lanes), 1))
        down = -(-rows // -(-rows // down))  # as even as can be
        if len(self._room[0]) < down * across * lanes:
            self._room = _room(down * across * lanes)
        firsts = (steps - INITIAL).astype(np.uint64)[:, None, None, :] << np.uint64(PAIR_BITS)
        for pair in range(0, pairs, across):
            numbers = np.arange(pair, min(pair + across, pairs), dtype=np.uint64)[:, None, None]
            counters = _split_mix(firsts + numbers, self._counter_key)
            for row in range(0, rows, down):
                own = counters[row : row + down]
                shape = (len(own), len(numbers), runs, columns)
                words, spare = (room[: math.prod(shape)] for room in self._room)
                np.bitwise_xor(own, self._runs, out=words.reshape(shape))
                even, odd = _box_muller(_mix(words, spare), spare)
                place = out[row : row + down, 2 * pair : 2 * (pair + across)]
                place[:, 0::2] = even.reshape(shape)
                place[:, 1::2] = odd.reshape(shape)[:, : place.shape[1] // 2]


def _room(size: int) -> list[Words]:
    return [aligned((size,)).view(np.uint64) for _ in range(2)]


def _split_mix(positions: Words, key: np.uint64) -> Words:
    """The outputs at these positions of the SplitMix64 generator that starts from `key`."""
    words = positions * _GOLDEN
    words += key
    words ^= words >> np.uint64(30)
    return _mix(words, np.empty_like(words))


def _mix(words: Words, spare: Words) -> Words:
    for multiplier, shift in _ROUNDS:
        words *= multiplier
        words ^= np.right_shift(words, shift, out=spare)
    return words


def _box_muller(words: Words, spare: Words) -> tuple[Singles, Singles]:
    """Two draws from each word, in the words' own memory. Its high bits give the radius, and its low bits the angle."""
    angle, radius = spare.view(np.float32).reshape(2, -1)
    np.copyto(radius.view(np.int32), words, casting="unsafe")
    np.copyto(angle, radius.view(np.int32), casting="unsafe")
    angle *= np.float32(np.pi / 2**31)
    np.copyto(radius, words.view(np.int64), casting="unsafe")
    radius *= np.float32(2.0**-63)
    np.square(radius, out=radius)
    radius += np.float32(2.0**-126)  # never the logarithm of 0
    np.sqrt(np.negative(np.log(radius, out=radius), out=radius), out=radius)
    even, odd = words.view(np.float32).reshape(2, -1)
    np.multiply(np.cos(angle, out=even), radius, out=even)
    np.multiply(np.sin(angle, out=odd), radius, out=odd)
    return even, odd
