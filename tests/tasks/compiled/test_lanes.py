import itertools
import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from scrflow.tasks.compiled.elementary import exp, log, quick_exp
from scrflow.tasks.compiled.jit import inline
from scrflow.tasks.compiled.lanes import LANES, any_lane, fma, where
from scrflow.tasks.compiled.loops import lanes, store_pairs

ODD_NUMBERS = [0.0, -0.0, 5e-324, 1e-310, -1.0, 0.3, 1.0, 709.9, -745.0, 1e300, math.inf, -math.inf, math.nan]


@inline
def formulas(a, b, out, j):
    out[0, j], out[1, j], out[2, j], out[3, j] = a + b, 2 - a, a * -b, a / b
    out[4, j], out[5, j], out[6, j], out[7, j] = max(a, b), min(a, b), max(0.0, a), math.sqrt(abs(a))
    out[8, j], out[9, j], out[10, j], out[11, j] = exp(a), quick_exp(a), log(a), fma(a, b, 0.1)
    out[12, j] = where(a < b, 1.0, 0.0) + where(a <= b, 2.0, 0.0) + where(a > b, 4.0, 0.0) + where(a >= b, 8.0, 0.0)
    out[13, j] = where((a == b) | (a < 0), 1.0, 0.0) + where((a != b) & (b != 1), 2.0, 0.0)


def test_each_lane_gets_the_bits_of_a_single_number():
    @numba.njit(error_model="numpy")
    def both_ways(a, b, single, together):
        for i in range(a.size):
            formulas(a[i], b[i], single, i)
        for j in lanes(a.size):
            formulas(a[j], b[j], together, j)

    pairs = np.vstack([list(itertools.product(ODD_NUMBERS, repeat=2)), np.random.default_rng(1).normal(size=(500, 2))])
    found = np.empty((2, 14, len(pairs)))
    both_ways(*pairs.T.copy(), *found)
    single, together = np.where(np.isnan(found), math.nan, found).view(np.uint64)  # a NaN's sign means nothing
    np.testing.assert_array_equal(together, single)
    np.testing.assert_array_equal(found[1, 4], [max(a, b) for a, b in pairs.tolist()])


@numba.njit
def shift_and_pair(values, count, shifted, paired):
    is_any_large = False
    for j in lanes(count):
        shifted[1, 3 + j] += values[j]
        store_pairs(paired, j, values[j], -values[j])
        is_any_large |= any_lane(values[j] > 20)
    return is_any_large


@pytest.mark.parametrize("count", [0, 1, LANES - 1, LANES, LANES + 1, 20, 21, 3 * LANES])
def test_a_loop_touches_nothing_past_its_end(count):
    values, shifted, paired = np.arange(1.0, 61), np.ones((3, 60)), np.zeros(120)
    assert shift_and_pair(values, count, shifted, paired) == (count > 20)
    expected = np.ones((3, 60))
    expected[1, 3 : 3 + count] += values[:count]
    np.testing.assert_array_equal(shifted, expected)
    np.testing.assert_array_equal(paired, np.outer(values * (values <= count), [1, -1]).ravel())


WHOLE_LANES = """
import numba, numpy
from scrflow.tasks.compiled.loops import LANES, whole_lanes

@numba.njit
def fill(scratch):
    for j in whole_lanes(LANES + 1):
        scratch[j] = 1.0
    return scratch.sum() / LANES

print(fill(numpy.zeros(3 * LANES)), flush=True)
fill(numpy.zeros(2 * LANES - 1))
"""


def test_bounds_are_checked_up_to_the_last_lane():
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run([sys.executable, "-c", WHOLE_LANES], env=checked, capture_output=True, text=True, check=False)
    assert done.stdout.strip() == "2.0" and "IndexError" in done.stderr


def test_an_array_with_gaps_is_refused():
    with pytest.raises(numba.TypingError):
        shift_and_pair(np.ones(40)[::2], 20, np.ones((3, 60)), np.zeros(120))


def test_a_users_own_numba_code_compiles_as_before():
    def model(x):
        x[0, 1:] += 1
        return max(x[0, 0], 2, x[1, -1]) + min((3, 4)) + abs(-2) + math.sqrt(x[1][x[0] > 1].sum()) + (5 >> 1 != 2)

    assert numba.njit(model)(np.arange(6.0).reshape(2, 3)) == model(np.arange(6.0).reshape(2, 3))
