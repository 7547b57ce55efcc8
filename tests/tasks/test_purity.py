"""A family of mistakes that the first trial must catch, and of sound models that it must pass."""

import collections
import itertools

import numpy as np
import pytest
from scipy.stats import rankdata
from support import Clock

from scrflow.tasks.contract import purity
from scrflow.tasks.contract.host import Host
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import probe
from scrflow.tasks.errors import ImpureModelError


class Users(Host):
    is_users = True


class Sound:
    """`change` is applied to the array of one method, whose first axis is the scenario or the path from today."""

    outer_dimension = inner_dimension = today_dimension = 2

    def __init__(self, method=None, change=None):
        self._method, self._change, self.calls = method, change, collections.Counter()

    def _changed(self, method, x):
        self.calls[method] += 1
        return self._change(x) if method == self._method else x

    def outer(self, z):
        return {"x": self._changed("outer", z[0]), "y": z[1]}

    def inner(self, state, z):
        return self._changed("paths", self._changed("inner", state["x"] + z[0]).T).T

    def exact(self, state):
        return self._changed("exact", state["x"])

    def today(self, z):
        return self._changed("today", z[0])

    def loss(self, state, value, value0):
        return self._changed("loss", value + state["y"]) - value0


def trial(implementation, seed=1):
    return probe(Model(implementation, Users()), ["inner", "exact", "today"], seed)


def seeded(x):
    return np.random.default_rng(7).random(x.shape)


def antithetic(x):
    half = len(x) // 2
    return np.concatenate([x[: len(x) - half], -x[:half]])


MIXES, DRAWS = "mixes scenarios or paths", "must not draw random numbers"
MISTAKES = {
    "sum from the front": (lambda x: x.cumsum(axis=0), MIXES),
    "sum from the back": (lambda x: x[::-1].cumsum(axis=0)[::-1], MIXES),
    "running maximum": (lambda x: np.maximum.accumulate(x), MIXES),
    "the one before": (lambda x: x + 0.1 * np.concatenate([x[:1], x[:-1]]), MIXES),
    "the one after": (lambda x: x + 0.1 * np.concatenate([x[1:], x[-1:]]), MIXES),
    "the first": (lambda x: x - x[0], MIXES),
    "the last": (lambda x: x + x[-1], MIXES),
    "mean": (lambda x: x - x.mean(axis=0), MIXES),
    "a little of the mean": (lambda x: x + 1e-3 * x.mean(axis=0), MIXES),
    "mean, on a large constant": (lambda x: 1e9 + x - x.mean(axis=0), MIXES),
    "largest": (lambda x: x / (1 + np.abs(x).max(axis=0)), MIXES),
    "sorted": (lambda x: np.sort(x, axis=0), MIXES),
    "ranks": (lambda x: rankdata(x, axis=0), MIXES),
    "reversed": (lambda x: x[::-1], MIXES),
    "capped at a quantile": (lambda x: np.minimum(x, np.quantile(x, 0.99, axis=0)), MIXES),
    "count": (lambda x: x / len(x), MIXES),
    "its own antithetic pairs": (antithetic, f"{MIXES}|{DRAWS}"),
    "place": (lambda x: (x.T + np.arange(len(x))).T, DRAWS),
    "a seeded generator": (lambda x: x + seeded(x), DRAWS),
    "a seeded generator alone": (seeded, DRAWS),
    "the global generator": (lambda x: x + np.random.random(x.shape), DRAWS),
}
RARE_MISTAKES = {
    "a rare jump from a seeded generator": lambda x: x + 10 * (seeded(x) < 0.002),
    "the mean, in the tail alone": lambda x: np.where(x > 3, x - x.mean(), x),
    "one in the tail changes all": lambda x: x + (x > 3.3).any(),
    "the mean, of large calls alone": lambda x: x - x.mean() * (x.size > 1000),
}
METHODS = ["outer", "inner", "paths", "exact", "today", "loss"]


@pytest.fixture
def unhurried(monkeypatch):
    """The large calls are made however busy the machine is."""
    monkeypatch.setattr(purity, "time", Clock())


@pytest.fixture
def hurried(monkeypatch):
    """Every call seems to take a second, so none is large."""
    monkeypatch.setattr(purity, "time", Clock(tick=1.0))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_caught_in_every_method_with_small_calls(mistake, hurried):
    change, message = MISTAKES[mistake]
    for method, seed in itertools.product(METHODS, range(2)):
        with pytest.raises(ImpureModelError, match=rf"Sound\.{method.replace('paths', 'inner')}\(\).*({message})"):
            trial(Sound(method, change), seed)


@pytest.mark.parametrize("mistake", RARE_MISTAKES)
def test_a_rare_mistake_of_a_quick_model_is_caught(mistake, unhurried):
    for method in METHODS:
        with pytest.raises(ImpureModelError):
            trial(Sound(method, RARE_MISTAKES[mistake]))


@pytest.mark.parametrize("method", METHODS)
def test_memory_of_earlier_calls_is_caught(method, hurried):
    by_shape, generator, calls = {}, np.random.default_rng(7), itertools.count()
    for change in (
        lambda x: by_shape.setdefault(x.shape, x),
        lambda x: x + generator.random(x.shape),
        lambda x: x + 0.01 * next(calls),
    ):
        with pytest.raises(ImpureModelError):
            trial(Sound(method, change))


WEIGHTS = np.random.default_rng(1).standard_normal((97, 97)) / 10


def network(x, kind):
    layer = np.cos(x.reshape(-1, 1) * np.arange(97) / 30).astype(kind)
    return (np.tanh(layer @ WEIGHTS.astype(kind)) @ WEIGHTS[0].astype(kind)).reshape(x.shape)


def newton(x):
    root = np.ones_like(x)
    while np.abs(step := (root**3 + root - x) / (3 * root**2 + 1)).max() > 1e-8:
        root -= step
    return root


def sorted_and_back(x):
    order = np.argsort(x, axis=None)
    return np.exp(x.ravel()[order])[np.argsort(order)].reshape(x.shape)


def in_place(x):
    x *= 2
    return x


SOUND = {
    "BLAS": lambda x: network(x, np.float64),
    "BLAS in single precision": lambda x: network(x, np.float32),
    "the same, on a large constant": lambda x: np.float32(1e6) + network(x, np.float32),
    "the same, with many thresholds": lambda x: np.floor(3000 * network(x, np.float32)),
    "a linear solve": lambda x: np.linalg.solve(np.eye(97) + WEIGHTS / 4, np.outer(WEIGHTS[0], x))[0].reshape(x.shape),
    "iterating until all have converged": newton,
    "sorted and put back": sorted_and_back,
    "in place": in_place,
    "constant": np.ones_like,
    "mostly zero": lambda x: np.maximum(x - 3, 0),
    "not finite far out": lambda x: np.sqrt(5.5 - np.abs(x)),
}


@pytest.mark.parametrize("habit", SOUND)
def test_a_sound_model_passes(habit, unhurried):
    for method in METHODS:
        assert trial(Sound(method, SOUND[habit])).state.keys() == {"x", "y"}


def test_rounding_that_tips_one_path_over_a_threshold_is_no_mistake(hurried):
    edges = trial(Sound()).sample[0]["x"]
    assert trial(Sound("outer", lambda x: x + np.searchsorted(np.sort(edges), x + 1e-13 * (len(x) > 13)))).state


def test_a_slow_model_is_called_three_times_and_a_worker_calls_it_once(hurried):
    trial(implementation := Sound())
    assert set(implementation.calls.values()) == {3}
    probe(Model(implementation := Sound(), Users()), ["inner", "exact", "today"], 1, thorough=False)
    assert set(implementation.calls.values()) == {1}
