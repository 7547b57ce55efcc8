"""Standard normals from Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011) and Box-Muller.

Written by hand because NumPy's generators stream, and are several times slower. The key names a stream;
the 128-bit counter is (path // 2: 40 bits, dimension: 24 bits, scenario: 64 bits), and its output gives
the normals of paths 2j and 2j + 1. The radius takes 52 bits, so normals reach 8.57, and 10^12 draws
expect 10^-5 values beyond that.
"""

import hashlib
import math

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.elementary import log_scaled, sin_cos
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import Lanes, bits_of, float_of, where
from scrflow.tasks.compiled.loops import lanes, store_pairs, whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros

PATH_LIMIT = 2**40

_WORD = np.uint64(0xFFFFFFFF)
_32 = np.uint64(32)
_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (np.uint64(0x9E3779B9), np.uint64(0xBB67AE85))
_ONE = np.float64(1.0).view(np.uint64)
_STRIP = 256  # counters in flight: three passes over a strip stay in the first-level cache


def stream_key(seed: int, *names: object) -> np.uint64:
    """The key of the stream with these names. Streams with different names share no numbers."""
    digest = hashlib.blake2b("/".join(map(str, (seed, *names))).encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@inline
def _round(state: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """The upper halves hold rubbish between rounds: only a multiplication needs them cleared."""
    c0, c1, c2, c3, k0, k1 = state
    p0, p1 = (c0 & _WORD) * _MULTIPLIERS[0], (c2 & _WORD) * _MULTIPLIERS[1]
    return (p1 >> _32) ^ (c1 ^ k0), p1, (p0 >> _32) ^ (c3 ^ k1), p0, k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]


@inline
def philox(key: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    """Four 32-bit words in and out, held two to an unsigned 64-bit integer with the first one low."""
    # The compiler would not unroll a loop over the ten rounds.
    halfway = _round(_round(_round(_round(_round((low, low >> _32, high, high >> _32, key, key >> _32))))))
    c0, c1, c2, c3, _, _ = _round(_round(_round(_round(_round(halfway)))))
    return (c0 & _WORD) | (c1 << _32), (c2 & _WORD) | (c3 << _32)


@inline
def uniform(bits: Lanes) -> Lanes:
    """The midpoint of one of 2^52 equal cells of (0, 1), chosen by the leading bits."""
    return float_of((bits >> np.uint64(12)) | _ONE) - (1.0 - 2.0**-53)


@inline
def _direction(bits: Lanes) -> tuple[Lanes, Lanes]:
    """A point on the unit circle: the leading bits place it in a quarter, the last two pick the quarter."""
    sin, cos = sin_cos((uniform(bits) - 0.5) * (math.pi / 2))
    cos = float_of(bits_of(cos) ^ (bits << np.uint64(63)))
    swap = (bits & np.uint64(2)) != 0
    return where(swap, sin, cos), where(swap, cos, sin)


@inline
def _box_muller(first: Floats, second: Floats, out: Floats) -> None:
    """Two normals from each pair of 64-bit words. Short loops overlap better than one long one."""
    count = out.size // 2
    for i in whole_lanes(count):
        first[i] = log_scaled(uniform(bits_of(first[i])), 0.0)
    for i in lanes(count):
        x, y = _direction(bits_of(second[i]))
        radius = math.sqrt(-2.0 * first[i])
        store_pairs(out, i, radius * x, radius * y)


@kernel
def fill_normals(key: np.uint64, scenarios: Integers, first_path: int, out: Floats) -> None:
    """Fill `out` (dimension, scenario, path) with the stream's normals at those addresses."""
    dimensions, rows, paths = out.shape
    first, second, normals = aligned_zeros(_STRIP), aligned_zeros(_STRIP), aligned_zeros(2 * _STRIP)
    places = np.arange(_STRIP).view(np.uint64)
    first_pair, end_pair = first_path // 2, (first_path + paths + 1) // 2
    for dimension in range(dimensions):
        base = dimension * PATH_LIMIT
        if paths >= 128 or paths >= rows:
            for row in range(rows):
                line, high = out[dimension, row], np.uint64(scenarios[row])
                for pair in range(first_pair, end_pair, _STRIP):
                    count = min(_STRIP, end_pair - pair)
                    for i in whole_lanes(count):
                        a, b = philox(key, np.uint64(base + pair) + places[i], high)
                        first[i], second[i] = float_of(a), float_of(b)
                    start = 2 * pair - first_path
                    stop = start + 2 * count
                    whole = start >= 0 and stop <= paths
                    _box_muller(first, second, line[start:stop] if whole else normals[: 2 * count])
                    if not whole:
                        for path in range(max(start, 0), min(stop, paths)):
                            line[path] = normals[path - start]
        else:  # too few paths to fill a vector, so run across scenarios
            for start in range(0, rows, _STRIP):
                some = scenarios[start : start + _STRIP].astype(np.uint64)
                for pair in range(first_pair, end_pair):
                    for i in lanes(some.size):
                        a, b = philox(key, np.uint64(base + pair), some[i])
                        first[i], second[i] = float_of(a), float_of(b)
                    _box_muller(first, second, normals[: 2 * some.size])
                    for side in range(2):
                        path = 2 * pair + side - first_path
                        if 0 <= path < paths:
                            for i in range(some.size):
                                out[dimension, start + i, path] = normals[2 * i + side]
