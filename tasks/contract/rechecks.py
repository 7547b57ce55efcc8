"""Goes on requiring a user's model to be pure while a run uses it, at a small share of its time."""

import contextlib
import contextvars
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Made, Model
from scrflow.tasks.contract.purity import VALUE, Arguments, Choice, PurityTrial, differing, passing_over_faults, stacked
from scrflow.tasks.errors import ImpureModelError

_SHARE = 0.02  # of the time of a method's calls
_ALLOWANCE_SECONDS = 0.05  # beyond that, on calls 1, 2, 4, ..., so that a short run is checked too
_SCENARIOS, _PATHS = 24, 4

_is_on = contextvars.ContextVar("rechecking", default=False)


@contextlib.contextmanager
def rechecking(*, is_on: bool = True) -> Iterator[None]:
    """For a run's own calls, and not those that try or time the model."""
    token = _is_on.set(is_on)
    try:
        yield
    finally:
        _is_on.reset(token)


def trial_of(model: Model, method: str, value0: float = 0.0) -> PurityTrial:
    """Any method of a model in one form, for the checks that rearrange its arguments."""

    def function(arguments: Arguments) -> Floats:
        state, z, rows = dict(arguments.state), arguments.z.copy(), range(arguments.z.shape[1])

        def refill() -> None:
            z[...] = arguments.z

        if method == "outer":
            return stacked(model.outer(z[:, :, 0], rows))
        if method == "inner":
            return model.inner(state, z, rows, refill)
        if method == "exact":
            return model.exact(state, rows)[:, :, None]
        if method == "loss":
            value = state.pop(VALUE)
            return model.loss(state, value, value0, rows)[None, :, None]
        return model.today(z, rows, refill, method)

    return PurityTrial(f"{model.name}.{model.written_as(method)}()", function)


def _first_of(wanted: list[int], others: list[int], count: int) -> list[int]:
    return list(dict.fromkeys([*wanted, *others]))[:count]


def _some(results: Floats, generator: np.random.Generator) -> Choice:
    """A few of a call's paths, shuffled. The extreme results are among them, as a rare branch gives those."""
    _, scenarios, paths = results.shape
    entries = results[generator.permutation(len(results))[: _SCENARIOS // 4]].reshape(-1, scenarios * paths)
    extremes = [divmod(int(place), paths) for place in (*entries.argmax(axis=1), *entries.argmin(axis=1))]
    count = min(_SCENARIOS, max(scenarios - 1, 1))
    each = min(_PATHS, paths - 2) if paths > 3 else paths
    drawn = generator.choice(scenarios, count, replace=False).tolist()
    rows = generator.permutation(_first_of([row for row, _ in extremes], drawn, count))
    chosen = []
    for row in rows:
        wanted = [path for at, path in extremes if at == row]
        chosen.append(_first_of(wanted, generator.choice(paths, each, replace=False).tolist(), each))
    return Choice(rows, generator.permuted(np.array(chosen), axis=1))


@dataclass
class _Method:
    trial: PurityTrial
    arguments: Arguments
    results: Floats
    """Of the first trial's sample."""
    expected_seconds: float
    calls: int = 0
    seconds: float = 0.0
    spent_seconds: float = 0.0
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def is_due(self, seconds: float) -> bool:
        self.calls, self.seconds = self.calls + 1, self.seconds + seconds
        self.expected_seconds = min(self.expected_seconds, 2 * seconds)
        allowance = _ALLOWANCE_SECONDS if self.calls.bit_count() == 1 else 0.0
        return self.spent_seconds + self.expected_seconds <= _SHARE * self.seconds + allowance


class Rechecks:
    """Now and then it repeats a little of a call among other neighbours, and the first trial's sample."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._methods: dict[str, _Method] = {}

    def remember(self, method: str, trial: PurityTrial, arguments: Arguments, results: Floats, seconds: float) -> None:
        self._methods[method] = _Method(trial, arguments, results, 2 * seconds)

    def __call__(self, made: Made) -> None:
        if not _is_on.get() or (method := self._methods.get(made.method)) is None or not method.is_due(made.seconds):
            return
        started, booked = time.perf_counter(), method.expected_seconds
        method.spent_seconds += booked  # or every thread whose call ends meanwhile would spend the same time
        with rechecking(is_on=False), passing_over_faults():
            self._check(method, made)
        method.expected_seconds = time.perf_counter() - started
        method.spent_seconds += method.expected_seconds - booked

    def _check(self, method: _Method, made: Made) -> None:
        trial, (arguments, results) = trial_of(self._model, made.method, made.value0), made.again()
        some = _some(results, method.generator)
        whole = Choice.first(*results.shape[1:])
        trial.require_same(arguments, (whole, results), (some, trial.call(arguments, some)))
        if differing(method.trial.function(method.arguments), method.results).any():
            raise ImpureModelError(
                f"{trial.label} no longer gives the results that it gave before the run. A model must not remember "
                "earlier calls, nor read a file that changes."
            )
