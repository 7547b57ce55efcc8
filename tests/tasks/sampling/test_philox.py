import math

import numpy as np
import pytest
from scipy import stats

from scrflow.tasks.sampling.philox import fill_normals, philox, stream_key, uniform
from scrflow.tasks.sampling.samplers import Antithetic, Random

KEY = stream_key(1, "test")


def normals(shape, key=KEY, scenario=0, path=0):
    out = np.empty(shape)
    fill_normals(key, scenario + np.arange(shape[1]), path, out)
    return out


def words(key, counter):
    def join(low, high):
        return np.uint64(low | high << 32)

    low, high = map(int, philox(join(*key), join(*counter[:2]), join(*counter[2:])))
    return [low & 0xFFFFFFFF, low >> 32, high & 0xFFFFFFFF, high >> 32]


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for philox4x32-10
        ([0, 0], [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 2, [0xFFFFFFFF] * 4, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0xA4093822, 0x299F31D0],
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_known_answers(key, counter, expected):
    assert words(key, counter) == expected


def test_normals_are_box_muller_of_the_addressed_counter():
    scenario, path = 2**33 + 5, 2**35
    found = normals((3, 2, 300), scenario=scenario, path=path)
    for d, s, pair in np.ndindex(3, 2, 150):
        a, b = map(int, philox(KEY, np.uint64(d * 2**40 + path // 2 + pair), np.uint64(scenario + s)))
        radius, angle = math.sqrt(-2 * math.log(((a >> 12) + 0.5) / 2**52)), ((b >> 12) / 2**52 - 0.5) * math.pi / 2
        point = [radius * math.cos(angle) * (-1 if b & 1 else 1), radius * math.sin(angle)]
        np.testing.assert_allclose(found[d, s, 2 * pair :][:2], point[::-1] if b & 2 else point, rtol=0, atol=4e-15)


def test_uniforms_reach_far_enough_for_the_tails():
    assert uniform(np.uint64(0)) == 2.0**-53
    assert uniform(np.uint64(2**64 - 1)) == 1 - 2.0**-53


def test_a_normal_depends_only_on_its_address():
    whole, rng = normals((3, 400, 1300)), np.random.default_rng(3)
    for _ in range(200):
        d, n, k = rng.integers(1, 4), rng.choice([1, 7, 300]), rng.choice([1, 2, 3, 127, 128, 513, 1025])
        s, p = int(rng.integers(100)), int(rng.integers(200))
        np.testing.assert_array_equal(normals((d, n, k), scenario=s, path=p), whole[:d, s : s + n, p : p + k])


def test_moments_and_distribution():
    z = normals((2, 20, 100_000)).ravel()
    power = np.ones_like(z)
    for mean, variance in [(0, 1), (1, 2), (0, 15), (3, 96), (0, 945), (15, 10170)]:
        power *= z
        assert abs(power.mean() - mean) < 4 * math.sqrt(variance / z.size)
    counts = np.histogram(z, stats.norm.ppf(np.linspace(0, 1, 1001)))[0]
    assert 1e-3 < stats.chisquare(counts).pvalue < 1 - 1e-3


def test_both_tails_over_two_hundred_million_draws():
    far = np.concatenate([(z := normals((1, 1, 10**6), scenario=s))[np.abs(z) > 3] for s in range(200)])
    for level in (3, 3.5, 4, 4.5, 5):
        expected = 2e8 * stats.norm.sf(level)
        for count in ((far > level).sum(), (far < -level).sum()):
            assert abs(count - expected) < 4 * math.sqrt(expected)


def test_neighbouring_addresses_and_streams_are_independent():
    n = 200_000
    base = normals((2, 2, 2 * n))
    others = [stream_key(2, "test"), stream_key(1, "test2"), KEY + np.uint64(1)]
    rows = [base[0, 0, ::2], base[0, 0, 1::2], base[1, 0, ::2], base[0, 1, ::2], np.roll(base[0, 0, ::2], 1)]
    rows += [normals((1, 1, 2 * n), key)[0, 0, ::2] for key in others]
    for transform in (np.asarray, np.square):
        assert np.abs(np.corrcoef(transform(rows)) - np.eye(len(rows))).max() < 4.2 / math.sqrt(n)
    assert len(np.unique(np.concatenate(rows[:4] + rows[5:]))) == 7 * n


def test_outer_and_inner_streams_share_nothing_and_antithetic_paths_mirror():
    plain, mirrored = np.empty((2, 3, 50)), np.empty((2, 3, 100))
    Random(1, "a").inner(np.arange(3), 0, plain)
    Antithetic(1, "a").inner(np.arange(3), 0, mirrored)
    np.testing.assert_array_equal(mirrored[:, :, ::2], plain)
    np.testing.assert_array_equal(mirrored[:, :, 1::2], -plain)
    assert not np.isin(Random(1, "a").outer(2, range(50)), plain).any()
