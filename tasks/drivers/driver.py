"""One driver: its base value, its fitting range and its real-world distribution at the horizon."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from pydantic import Field
from scipy.special import ndtr, stdtrit

from scrflow.tasks.arrays import Floats
from scrflow.tasks.drivers.empirical import Empirical
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

Distribution: TypeAlias = Literal["normal", "lognormal", "t", "uniform", "empirical", "fixed"]

FAR_SCORE = 7.0  # one scenario in 10^12 is further out
RANGE_SCORE = 4.5
_KEYS: dict[Distribution | None, tuple[str, ...]] = {
    "normal": ("mean", "deviation"),
    "lognormal": ("mean", "deviation"),
    "t": ("mean", "deviation", "degrees_of_freedom"),
    "uniform": ("bounds",),
    "empirical": ("table", "values", "probabilities"),
    "fixed": (),
    None: (),
}
_SHAPE_KEYS = ("mean", "deviation", "degrees_of_freedom", "bounds", "table", "values", "probabilities")


class DriverTable(Keys):
    """What a job says of a driver. Any key may be left to a model's default; `Driver.of` checks the whole."""

    base: float | None = Field(default=None, description="The unstressed value, and the value of a `fixed` driver.")
    range: list[float] | None = Field(
        default=None,
        min_length=2,
        max_length=2,
        description="[low, high] for fitting. If left out, the quantiles that match 4.5 deviations of a normal.",
    )
    distribution: Distribution | None = Field(
        default=None, description="Real-world, at the horizon. A management parameter is `fixed`."
    )
    mean: float | None = Field(default=None, description="Of the driver, never of its log. `base` if left out.")
    deviation: float | None = Field(default=None, gt=0, description="The standard deviation of the driver itself.")
    degrees_of_freedom: float | None = Field(default=None, gt=2, description="Of a `t` distribution.")
    bounds: list[float] | None = Field(
        default=None, min_length=2, max_length=2, description="[low, high] of a `uniform`. `range` if left out."
    )
    table: str | dict[str, Any] | None = Field(
        default=None, description="The file of an `empirical` distribution: a sample, or a table of quantiles."
    )
    values: list[float] | None = Field(default=None, min_length=2, description="The same as a list, in its place.")
    probabilities: list[float] | None = Field(
        default=None, description="The chance of each of the `values` or less. If left out, they are a sample."
    )

    def over(self, default: "DriverTable") -> "DriverTable":
        """The default's keys where this has none, less those that do not apply to the distribution."""
        applies = _KEYS[self.distribution or default.distribution]
        kept = {k: v for k, v in default.model_dump(exclude_none=True).items() if k in applies or k not in _SHAPE_KEYS}
        return DriverTable(**kept | self.model_dump(exclude_none=True))


@dataclass(frozen=True)
class Driver:
    name: str
    base: float
    range: tuple[float, float] | None
    distribution: Distribution | None
    location: float
    """The mean, or the log of a lognormal's median."""
    scale: float
    degrees_of_freedom: float | None = None
    empirical: Empirical | None = None
    """Of an empirical distribution, once its file has been read."""
    is_range_stated: bool = False
    """If not, it only spans the distribution, and so goes with a move."""

    @classmethod
    def of(cls, name: str, table: DriverTable) -> "Driver":
        kind = table.distribution
        if problem := _problem(table):
            raise InputError(f'Driver "{name}": {problem}')
        ends = table.bounds or table.range
        base = next((x for x in (table.base, table.mean, sum(ends) / 2 if ends else None) if x is not None), None)
        if base is None or (kind == "fixed" and table.base is None):
            raise InputError(f'Driver "{name}": give `base`, its unstressed value.')
        location, scale = base if table.mean is None else table.mean, table.deviation or 0.0
        if kind == "lognormal":
            if location <= 0:
                raise InputError(f'Driver "{name}": a lognormal needs a `mean` above 0, found {location:g}.')
            variance = math.log1p((scale / location) ** 2)
            location, scale = math.log(location) - variance / 2, math.sqrt(variance)
        elif table.degrees_of_freedom:
            scale *= math.sqrt(1 - 2 / table.degrees_of_freedom)
        elif kind == "uniform" and ends:
            location, scale = sum(ends) / 2, (ends[1] - ends[0]) / 2
        span, empirical = table.range or table.bounds, None
        if table.values is not None:
            empirical = Empirical.of(table.values, table.probabilities, f'Driver "{name}"')
            span = span or [min(float(empirical.values[0]), base), max(float(empirical.values[-1]), base)]
        if span is None and scale:
            marginal = cls(name, base, None, kind, location, scale, table.degrees_of_freedom)
            span = marginal.at_score(np.array([-RANGE_SCORE, RANGE_SCORE])).tolist()
        if span and not span[0] <= base <= span[1]:
            raise InputError(
                f'Driver "{name}": `base` ({base:g}) is outside the fitting range, {span[0]:g} to {span[1]:g}. '
                "Widen `range`, or correct `base`."
            )
        fitted = (span[0], span[1]) if span else None
        return cls(name, base, fitted, kind, location, scale, table.degrees_of_freedom, empirical, bool(table.range))

    @property
    def is_unread(self) -> bool:
        """A job is checked before its files are read."""
        return self.distribution == "empirical" and self.empirical is None

    def at_score(self, score: Floats) -> Floats:
        """The real-world quantile at the probability that a standard normal is below `score`."""
        if self.distribution is None:
            raise InputError(
                f'Driver "{self.name}" has no real-world distribution. Give it a `distribution`, '
                'which is "fixed" for a management parameter.'
            )
        if self.is_unread:
            raise InputError(f'Driver "{self.name}": only a built-in model reads a `table`. Give its `values`.')
        if self.empirical is not None:
            return self.empirical.quantile(ndtr(score))
        if self.distribution == "uniform":
            score = 2 * ndtr(score) - 1
        elif self.degrees_of_freedom:
            # By symmetry, since probabilities near 1 have lost their digits.
            score = np.copysign(stdtrit(self.degrees_of_freedom, ndtr(-np.abs(score))), score)
        value = self.location + self.scale * score
        return np.exp(value) if self.distribution == "lognormal" else value


def _problem(table: DriverTable) -> str | None:
    kind = table.distribution
    for key in _SHAPE_KEYS:
        given = getattr(table, key) is not None
        if given and kind is None:
            return f"`{key}` needs a `distribution`."
        if given and key not in _KEYS[kind]:
            return f'`{key}` does not apply to the distribution "{kind}". Remove it.'
        if not given and key in _KEYS[kind] and key in ("deviation", "degrees_of_freedom"):
            return f'the distribution "{kind}" needs `{key}`.'
    for key, ends in (("range", table.range), ("bounds", table.bounds)):
        if ends and ends[0] >= ends[1]:
            return f"`{key}` must be [low, high] with low below high, found {ends}."
    if kind == "empirical" and (table.table is None) == (table.values is None):
        return 'the distribution "empirical" needs a file as `table`, or else a list of `values`.'
    if table.probabilities is not None and table.values is None:
        return "`probabilities` go with `values`. A `table` has them in a column."
    if kind == "uniform" and not (table.bounds or table.range):
        return 'the distribution "uniform" needs `bounds` or `range`.'
    return None
