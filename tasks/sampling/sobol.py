"""Scrambled Sobol normals by address.

Scenario s is point i = s // R of replicate r = s % R, and its paths come in sets. Coordinate d of path j of
a set is

    scramble(sobol[d](j))  xor  scramble'(sobol[offset + d](i))

with both scrambles drawn afresh for each replicate, set and coordinate. So a set is a scrambled net under a
uniform shift, and unbiased; a scenario's sets are independent; and the shifts continue the outer scenarios'
own Sobol points, which spreads even one path per scenario evenly over the joint space.

A scramble is a hash in which each binary digit depends only on those before it, as in Owen's scrambling.
Words are held back to front until the end, so that adding and multiplying have that property.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.inverse_normal import to_normals
from scrflow.tasks.compiled.jit import inline, kernel, reversed_bits
from scrflow.tasks.compiled.lanes import bits_of
from scrflow.tasks.compiled.loops import whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros
from scrflow.tasks.sampling.philox import uniform

DIMENSIONS = 21_201
POINT_LIMIT = 2**32

Words = NDArray[np.uint32]

_STRIP = 256
# The rows of a strip's seeds.
_ADDED, _FACTOR, _SHIFT_ADDED, _SHIFT_FACTOR, _SHIFT, _LOW, _END = range(0, 7 * _STRIP, _STRIP)
_32 = np.uint64(32)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@functools.cache
def _joe_kuo() -> tuple[Words, Words]:
    """Each coordinate's primitive polynomial and starting numbers (Joe and Kuo 2008). Stores rest on them.

    SciPy's points have the same, but it gives no public way to them, and scipy.stats is slow to import.
    """
    with np.load(Path(__file__).with_name("joe_kuo.npz")) as data:
        return data["polynomials"], data["starts"]


@functools.lru_cache(maxsize=4)
def _table(dimensions: int) -> Words:
    directions = np.ones((dimensions, 32), dtype=np.int64)
    for row, polynomial, start in zip(directions[1:], *(part[1:] for part in _joe_kuo()), strict=False):
        degree = int(polynomial).bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        m = start[:degree].tolist()
        while len(m) < 32:
            m.append(functools.reduce(int.__xor__, (m[-lag] << lag for lag in lags), m[-degree]))
        row[:] = m
    words = directions << (31 - np.arange(32))
    backward = sum((words >> bit & 1) << (31 - bit) for bit in range(32))
    points = np.zeros((dimensions, 1), dtype=np.uint32)
    for column in np.asarray(backward, dtype=np.uint32).T[:8]:
        points = np.hstack([points, points ^ column[:, None]])
    return np.hstack([points, np.asarray(backward, dtype=np.uint32)[:, 8:]])


def table(dimensions: int) -> Words:
    """For at least these coordinates: the first 256 points, then the direction numbers of the higher bits."""
    return _table(min(1 << max(dimensions - 1, 15).bit_length(), DIMENSIONS))


@inline
def _point(row: Words, index: int) -> Any:
    word, higher, place = row[index & 255], index >> 8, 256
    while higher:
        word = np.uint32(word ^ (row[place] * np.uint32(higher & 1)))
        higher, place = higher >> 1, place + 1
    return word


@inline
def _points(row: Words, indices: Integers, out: Words) -> None:
    """Neighbours mostly share their higher bits, whose part is then found once."""
    base, higher = 0, row[0]
    for i in range(indices.size):
        if indices[i] & ~255 != base:
            base = indices[i] & ~255
            higher = _point(row, base)
        out[i] = higher ^ row[np.uint64(indices[i] & 255)]


@inline
def _mix(x: Any) -> Any:
    """SplitMix64's output function."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def _seed(of_set: Any, replicate: int) -> Any:
    """Its low half is that of the digits which follow the net's, and its neighbours give the two scrambles."""
    return _mix(of_set + np.uint64(replicate) * _GOLDEN)


@inline
def _terms(seed: Any) -> tuple[Any, Any]:
    """What a scramble adds, and the odd number by which it multiplies."""
    mixed = _mix(seed)
    return np.uint32(mixed), np.uint32((mixed >> _32) | np.uint64(1))


@inline
def _scramble(x: Any, added: Any, factor: Any) -> Any:
    """The addition makes the word exactly uniform, and each later step is one to one."""
    x = np.uint32(x ^ np.uint32(x * np.uint32(0x6A09E666)))
    x = np.uint32(np.uint32(x + added) * factor)
    x = np.uint32(x ^ np.uint32(x * np.uint32(0x3C6EF372)))
    return np.uint32(x ^ np.uint32(x * np.uint32(0x510E527A)))


@inline
def _digits(word: Any, seed: Any) -> tuple[Any, Any]:
    """The low and high half of a uniform's bits. Random ones follow the net's 32, so that the tails reach as far as
    those of independent normals. Loops with nothing wider than these halves take twice as many at a time.
    """
    return np.uint32(np.uint32(word * np.uint32(0x9E3779B1)) + seed), reversed_bits(word)


@inline
def _seed_strip(of_set: Any, replicates: Integers, scratch: NDArray[np.uint64], out: Words) -> None:
    """One set of each of these scenarios. Short loops overlap their slow multiplications better than one long one."""
    count = min(replicates.size, _STRIP)
    for i in range(count):
        scratch[i] = _seed(of_set, replicates[i])
    for i in range(count):
        out[_SHIFT_ADDED + i], out[_SHIFT_FACTOR + i] = _terms(scratch[i] - _GOLDEN)
        out[_LOW + i] = np.uint32(scratch[i])
    for i in range(count):
        out[_ADDED + i], out[_FACTOR + i] = _terms(scratch[i] + _GOLDEN)


@inline
def _normals(bits: Floats, scratch: Floats, out: Floats) -> None:
    for i in whole_lanes(out.size):
        bits[i] = uniform(bits_of(bits[i]))
    to_normals(bits, scratch, out)


@kernel
def fill_sobol(
    key: np.uint64, words: Words, offset: int, replicate: Integers, index: Integers, set_paths: int, first_path: int,
    out: Floats,
) -> None:  # fmt: skip
    """Fill `out` (dimension, scenario, path), given each scenario's replicate and its index in it."""
    dimensions, rows, paths = out.shape
    bits, scratch, normals = aligned_zeros(2 * _STRIP), aligned_zeros(2 * _STRIP), aligned_zeros(_STRIP)
    digits, seeds = bits.view(np.uint32), aligned_zeros(_END // 2).view(np.uint32)  # little-endian, as stores are
    owns, has_indices = np.zeros(_STRIP, np.uint32), index.any()
    repeats = rows > _STRIP and first_path // set_paths == (first_path + paths - 1) // set_paths
    for row in range(_STRIP, rows):  # if every strip has the first one's replicates and set, it has its seeds
        repeats &= replicate[np.uint64(row)] == replicate[np.uint64(row - _STRIP)]
    for dimension in range(dimensions):
        net, spread = words[dimension], words[offset + dimension]
        of_dimension = _mix(key + np.uint64(dimension) * _GOLDEN)
        flat = out[dimension].reshape(-1)
        if min(paths // 2, set_paths) >= 16 or rows < 16:
            filled, written = 0, 0
            first_set, first_place = divmod(first_path, set_paths)
            for row in range(rows):
                own, left, which, j = _point(spread, index[row]), paths, first_set, first_place
                while left:
                    count = min(_STRIP - (j & 255), set_paths - j, left)
                    seed = _seed(_mix(of_dimension + np.uint64(which) * _GOLDEN), replicate[row])
                    a, b = _terms(seed + _GOLDEN), _terms(seed - _GOLDEN)
                    higher, shift = _point(net, j & ~255), _scramble(own, b[0], b[1])
                    lower, target = net[j & 255 :], digits[2 * filled :]
                    for i in range(count):
                        word = np.uint32(_scramble(np.uint32(lower[i] ^ higher), a[0], a[1]) ^ shift)
                        target[2 * i], target[2 * i + 1] = _digits(word, np.uint32(seed))
                    which, j = (which + 1, 0) if j + count == set_paths else (which, j + count)
                    left, filled = left - count, filled + count
                    if filled >= _STRIP or written + filled == flat.size:
                        _normals(bits, scratch, flat[written : written + filled])
                        written, filled = written + filled, 0
        else:  # too few paths to fill a vector, so run across scenarios
            for start in range(0, rows, _STRIP):
                count = min(_STRIP, rows - start)
                if has_indices:
                    _points(spread, index[start : start + count], owns)
                for path in range(paths):
                    which, j = divmod(first_path + path, set_paths)
                    if path == 0 or j == 0:
                        if start == 0 or not repeats:
                            of_set = _mix(of_dimension + np.uint64(which) * _GOLDEN)
                            _seed_strip(of_set, replicate[start : start + count], bits.view(np.uint64), seeds)
                        for i in range(count):
                            seeds[_SHIFT + i] = _scramble(owns[i], seeds[_SHIFT_ADDED + i], seeds[_SHIFT_FACTOR + i])
                    point = _point(net, j)
                    for i in range(count):
                        word = np.uint32(_scramble(point, seeds[_ADDED + i], seeds[_FACTOR + i]) ^ seeds[_SHIFT + i])
                        digits[2 * i], digits[2 * i + 1] = _digits(word, seeds[_LOW + i])
                    _normals(bits, scratch, normals[:count] if paths > 1 else flat[start : start + count])
                    for i in range(count if paths > 1 else 0):
                        flat[np.uint64((start + i) * paths + path)] = normals[i]
