"""All that a model says of its risk drivers, read and checked in one place."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.driver import Distribution
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import Stage

_FEW_SCENARIOS = 13
_TRIAL_SCENARIOS, _TRIAL_NUMBERS = 2**13, 2**21  # enough to meet an event that is as rare as the tail
_LAW_SCENARIOS, _LAW_SPREAD = 256, 1.5  # they reach past 4 deviations, where floors and caps act
_SCORES = np.linspace(-8, 8, 3201)
_MEDIAN_ERRORS = 4  # standard errors by which a sample's share below the true median may miss a half


class Drivers:
    """The risk drivers of a model: the entries of its state on which a proxy is fitted and about which users ask.

    A model speaks of them in optional parts: `drivers`, `driver_space`, `driver_ranges`, `real_world_scenarios`,
    `state_at` and `managed`. Other code asks this type, and so need not know which of them a model has.

    - What they are: `names`, and `fitted` for those of one fit.
    - Where they stand today: `stated_base`, and `base` for a whole point.
    - How they move in the real world: `scenarios` if these are given, or else `law` if there is one, or else only
      the model's own `outer` knows. `stated_law` and `distributions` are what the model declares, drawn from or not.
    - Where a proxy is fitted: `ranges` and `planned_ranges`.
    - What outside software is asked: `requested`, and `chances_outside` for what its ranges cut off.
    - Which of them the insurer sets: `fixed`, `management_parameters` and `managed`.
    - What follows from them: `state` for the loss, and `whole_state` for a valuation.

    Each part is read when it is first needed, and then kept. So a fault in a part that a job never uses stops nothing.
    Callers must not change what they are given.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @classmethod
    def of(cls, model: Model) -> "Drivers":
        """The one that belongs to this model, so that a worker too reads each part only once."""
        if not isinstance(model.described_drivers, cls):
            model.described_drivers = cls(model)
        return model.described_drivers

    @cached_property
    def listed(self) -> tuple[str, ...] | None:
        """The names in the model's `drivers`, if it has that."""
        return self._model.names("drivers")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those that the model lists, or else every entry of its state. Software has those of its requests."""
        if self._model.takes_requests:
            return tuple(self.requested.base)
        if self.listed or not self._model.has("outer"):
            return self.listed or ()
        return tuple(self._drawn(_FEW_SCENARIOS))

    def fitted(self, fitting: Stage) -> tuple[str, ...]:
        """The names of a fit on this stage. A file has its own order, and a design varies only what has a range."""
        if fitting.kind == "given":
            return tuple(fitting.state)
        if fitting.kind == "space-filling" and not self.listed:
            return tuple(self.ranges)
        return self.names

    @cached_property
    def stated_base(self) -> dict[str, float]:
        """The unstressed value of each driver for which the model gives one."""
        if self.stated_law and not self._model.given:
            return self.stated_law.base
        return dict(self._model.part("stated_base") or {})

    def base(self, seen: State, names: Iterable[str] | None = None) -> dict[str, float]:
        """The base point of all drivers, or of those named: as stated, or else the median of the scenarios `seen`.

        Where normals of zero give a median, that one is used, as it has no noise.
        """
        model, stated, central = self._model, self.stated_base, None
        if model.has("outer") and self.scenarios is None:
            central = model.outer(np.zeros((model.dimension("outer"), 1)), range(1))

        def median(name: str) -> float:
            column = seen[name].astype(np.float64)
            if central is not None:
                value, most = float(central[name][0]), 0.5 + _MEDIAN_ERRORS * 0.5 / math.sqrt(len(column))
                if max((column < value).mean(), (column > value).mean()) <= most:
                    return value
            return float(np.median(column))

        return {name: stated[name] if name in stated else median(name) for name in names or self.names}

    @cached_property
    def stated_law(self) -> DriverSpace | None:
        """The distributions and the copula that the model declares. Its `outer` may do more than draw from them."""
        found = self._model.part("driver_space")
        return found if isinstance(found, DriverSpace) else None

    @cached_property
    def law(self) -> DriverSpace | None:
        """The stated law, if a method may draw from it in place of calling `outer`."""
        stated = self.stated_law
        if stated is None or (self._model.has("outer") and not self._is_all_of_outer(stated)):
            return None
        return stated

    def _is_all_of_outer(self, law: DriverSpace) -> bool:
        """A user's `outer` may also floor a driver, or draw something else."""
        model = self._model
        if model.dimension("outer") != law.dimension:
            return False
        z = _LAW_SPREAD * np.random.default_rng(0).standard_normal((law.dimension, _LAW_SCENARIOS))
        state, implied = model.outer(z, range(_LAW_SCENARIOS)), self._implied(law.real_world(z))
        if not isinstance(implied, Mapping) or set(implied) != set(state):
            return False
        return all(np.array_equal(implied[name], entry) for name, entry in state.items())

    @property
    def distributions(self) -> dict[str, Distribution]:
        """Of the drivers for which the model states one."""
        stated = self.stated_law.drivers if self.stated_law else ()
        return {driver.name: driver.distribution for driver in stated if driver.distribution}

    @property
    def copula_warnings(self) -> list[str]:
        return list(self.stated_law.copula.warnings) if self.stated_law else []

    @cached_property
    def scenarios(self) -> dict[str, Floats] | None:
        """Equally likely real-world values (n,), which take the place of the model's own distribution."""
        found = self._model.part("real_world_scenarios")
        if found is None:
            return None
        try:
            columns = {str(name): np.asarray(entry, dtype=np.float64) for name, entry in found.items()}
        except (AttributeError, TypeError, ValueError):
            columns = {}
        is_one_shape = len({column.shape for column in columns.values()}) == 1
        if not is_one_shape or not all(column.ndim == 1 and np.isfinite(column).all() for column in columns.values()):
            raise ModelError(
                f"{self._model.name}.real_world_scenarios must be {{driver: finite numbers}}, all of one length."
            )
        return columns

    @property
    def has_scenarios(self) -> bool:
        """Whether real-world scenarios are given. Unlike `scenarios`, it finds no fault with them."""
        return self._model.has("real_world_scenarios")

    def trial_state(self) -> State:
        """Some thousands of real-world states from the model's `outer`, the same ones in every run."""
        most = _TRIAL_NUMBERS // self._model.dimension("outer")
        return self._drawn(max(min(_TRIAL_SCENARIOS, most), 2))

    def _drawn(self, count: int) -> State:
        rows = range(count)
        return self._model.outer(Random(0, "trial").outer(self._model.dimension("outer"), rows), rows)

    @property
    def has_ranges(self) -> bool:
        return self._model.has("driver_ranges")

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The low and the high end of each driver in a space-filling design. A model that has none is refused."""
        model, found = self._model, self._model.part("driver_ranges")
        if found is None:
            raise InputError(
                'A space-filling design needs the model to have `driver_ranges`, such as {"rate": (0.0, 0.1)}, and '
                f"{model.name} has none. Add it, or leave method.design out."
            )
        try:
            ranges = {str(name): (float(low), float(high)) for name, (low, high) in found.items()}
        except (AttributeError, TypeError, ValueError):
            ranges = {}
        if not ranges or not all(-np.inf < low < high < np.inf for low, high in ranges.values()):
            raise ModelError(
                f"{model.name}.driver_ranges must be {{name: (low, high)}}, low below high; found {found!r}."
            )
        return ranges

    def planned_ranges(self, fitting: Stage) -> dict[str, tuple[float, float]]:
        """Those of a fit on this stage that are known before any work."""
        if given := self._model.given:
            return {name: (float(column.min()), float(column.max())) for name, column in given.fitting.state.items()}
        return self.ranges if fitting.kind == "space-filling" else {}

    @cached_property
    def requested(self) -> DriverSpace:
        """Only for outside software: the columns of a request, their bases, and the ranges that it keeps to."""
        found = self._model.part("requested_drivers")
        assert isinstance(found, DriverSpace)
        return found

    def chances_outside(self) -> dict[str, float]:
        """The real-world chance that each `requested` driver leaves its range."""
        ranges = self.requested.known_ranges
        if (given := self.scenarios) is not None:
            return {name: float(np.mean(_is_outside(given[name], *ends))) for name, ends in ranges.items()}
        chances, middles = np.diff(ndtr(_SCORES)), (_SCORES[1:] + _SCORES[:-1]) / 2
        return {
            driver.name: float(chances @ _is_outside(driver.at_score(middles), *driver.range))
            for driver in self.requested.drivers
            if driver.range and driver.distribution != "fixed"
        }

    @property
    def fixed(self) -> dict[str, float]:
        """Those that are declared to have one value in every real-world scenario, with that value."""
        return self.stated_law.fixed if self.stated_law else _constants(self.scenarios or {})

    def management_parameters(self, fitting: Stage) -> dict[str, float]:
        """Those that vary in a fit on this stage and in no real-world scenario, declared or not, with their value."""
        if fitting.kind == "real-world":
            return {}
        if self.law is not None:
            return self.fixed
        seen = self.scenarios or ({} if self._model.given else self.trial_state())
        return _constants({name: seen[name] for name in self.fitted(fitting) if name in seen})

    @property
    def can_be_managed(self) -> bool:
        return self._model.has("managed")

    def managed(self, parameter: str, value: float) -> Model:
        """The model as it stands today with a management parameter at another value."""
        found = Model(self._model.optional("managed", parameter, value), self._model.host)
        if found.value0() is None and not found.has("today"):
            raise ModelError(f"{self._model.name}.managed() must return a model with `value0` or `today`.")
        return found

    @property
    def has_state_at(self) -> bool:
        """Whether the model works out its state from the drivers. If not, they are all that is known of it."""
        return self._model.has("state_at")

    def _implied(self, drivers: State) -> object:
        if not self.has_state_at:
            return drivers
        return self._model.optional("state_at", {name: entry.copy() for name, entry in drivers.items()})

    def state(self, drivers: State) -> State:
        """What the model's loss is shown for these drivers (n,). They may lie between the values that `outer` gives."""
        found = self._implied(drivers)
        if not isinstance(found, Mapping):
            outer = self._model.written_as("outer")
            raise ModelError(f"{self._model.name}.state_at() must return a dictionary, as {outer}() does.")
        return {name: np.asarray(entry) for name, entry in found.items()}

    def whole_state(self, drivers: State, dtypes: Mapping[str, str]) -> State:
        """The state to value or to store for these drivers (n,). It must have just the entries and `dtypes` given."""
        model, count = self._model, count_of(drivers)
        if not self.has_state_at and (missing := [name for name in dtypes if name not in drivers]):
            raise InputError(
                f"{model.name} has {', '.join(missing[:8])} in its state beside the drivers. Give it a method "
                "state_at(drivers), which returns the whole state that the drivers imply."
            )
        found = self._implied(drivers)
        if not isinstance(found, Mapping) or set(found) != set(dtypes):
            shown = list(found) if isinstance(found, Mapping) else type(found).__name__
            outer = model.written_as("outer")
            raise ModelError(f"{model.name}.state_at() must return {list(dtypes)}, as {outer}() does; found {shown}.")
        state = {}
        for name, dtype in dtypes.items():
            entry = np.asarray(found[name])
            if entry.shape != (count,) or entry.dtype.kind not in "biuf" or not np.isfinite(entry).all():
                raise ModelError(f"{model.name}.state_at() must return {count} finite numbers as {name!r}.")
            state[name] = entry.astype(dtype)
            if not np.array_equal(state[name], entry):
                raise ModelError(
                    f"{name!r} is of type {dtype} in {model.name}.outer(), and takes fractions over its range. "
                    "Return it as floating-point numbers."
                )
        return state


def _is_outside(values: Floats, low: float, high: float) -> NDArray[np.bool_]:
    return (values < low) | (values > high)


def _constants(columns: State) -> dict[str, float]:
    return {name: float(column[0]) for name, column in columns.items() if len(column) and (column == column[0]).all()}
