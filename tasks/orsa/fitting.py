"""The stages on which the proxies are fitted. Their rows go year by year, and one span of rows is one year's."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.ageing import Ageing, Entries
from scrflow.tasks.contract.model import Model
from scrflow.tasks.orsa.draws import RowDraws, repeated, taken, value_of
from scrflow.tasks.orsa.proxies import YearProxy, fit_proxy
from scrflow.tasks.orsa.valuing import Valuing, YearProxies
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign, Valuations

FAMILY = 4
"""States that follow from one state of the year before, and share their inner paths."""

Fitted = Literal["value", "scr", "unhedgeable", "risk_margin"]

_WIDER, _LAST_WIDER, _FURTHEST = 1.15, 1.5, 5.0
"""The normals are widened, so that the fits reach past the paths, and those of the value a 99.5% shock further."""


@dataclass(frozen=True)
class YearsDesign(StageDesign):
    """
    Attributes:
        set_size: The states of each year, from `first_year` on.
        real_years: The longest that a path stays in the real world.
        ranges: Of each entry that a rule sets.
    """

    fitted: Fitted
    first_year: int
    set_size: int
    span: int
    real_years: int
    ranges: dict[str, tuple[float, float]]
    proxies: YearProxies


@dataclass(frozen=True)
class FittingPaths:
    """Half stay in the real world, and if `is_mixed` the others turn to pricing in one year or another, as the paths of
    a risk margin do. In each year after the first, what a rule sets is drawn anew over its range.
    """

    ageing: Ageing
    real_years: int
    ranges: dict[str, tuple[float, float]]
    count: int
    is_mixed: bool

    def step(self, state: Entries, z: Floats, year: int) -> Entries:
        size, years = z.shape[1], self.real_years
        share = max(1 - (year + 1) / (2 * years), 0.5) if self.is_mixed else 1.0
        real = round(self.count * share) * (size // self.count) if year < years else 0
        parts = [
            self.ageing.step(taken(state, rows), z[:, rows].clip(-_FURTHEST, _FURTHEST), year, pricing=is_pricing)
            for rows, is_pricing in ((slice(0, real), False), (slice(real, size), True))
            if rows.stop > rows.start
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in state}

    def reached(self, year: int, draws: RowDraws, first: int) -> Entries:
        """The latest years get the first Sobol coordinates, which are the most even."""
        ranges, dimension, state = self.ranges, self.ageing.dimension, self.ageing.starts(self.count)
        z = draws.normals(year * (dimension + len(ranges)), self.count, first)
        for past, normals in enumerate(z.reshape(year, dimension + len(ranges), self.count)[::-1]):
            state = self.step(state, _WIDER * normals[:dimension], past)
            for (name, (low, high)), share in zip(ranges.items(), ndtr(normals[dimension:]), strict=True):
                state[name] = low + (high - low) * share
        return state


def _families(paths: FittingPaths, year: int, draws: RowDraws, first: int) -> Entries:
    """A shock and its opposite, and both again with other unhedgeable normals, whose effect is easily lost in noise."""
    ageing = paths.ageing
    one, other = draws.of("last").normals(2 * ageing.dimension, paths.count, first).reshape(2, ageing.dimension, -1)
    hedgeable = [row for row in range(ageing.dimension) if ageing.unhedgeable and row not in ageing.unhedgeable]
    other[hedgeable] = one[hedgeable]
    z = _LAST_WIDER * np.stack([one, -one, other, -other], axis=2).reshape(len(one), -1)
    return paths.step(repeated(paths.reached(year - 1, draws, first), FAMILY), z, year - 1)


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    ageing, design, rows = Ageing(model), YearsDesign.of(stage), stage.scenarios_of(block)
    years_on, first = divmod(rows.start, design.set_size)
    year, own = design.first_year + years_on, RowDraws(seed, stage.stream, np.arange(rows.start, rows.stop))
    of_year = RowDraws(seed, f"{stage.stream}/states", np.array([year]))
    paths = FittingPaths(ageing, design.real_years, design.ranges, len(rows), design.fitted in ("value", "unhedgeable"))
    if design.fitted == "value":
        state = _families(replace(paths, count=len(rows) // FAMILY), year, of_year, first // FAMILY)
        shared = RowDraws(seed, stage.stream, own.rows[::FAMILY])
        values = value_of(state, year, range(stage.paths), shared, ageing, FAMILY)
    else:
        state = paths.reached(year, of_year, first)
        valuing = Valuing(ageing, design.proxies, state, year, own)
        figures = {"scr": valuing.proxy_scr, "unhedgeable": valuing.proxy_unhedgeable}
        values = figures.get(design.fitted, valuing.proxy_margin)()
    return BlockValues(values.reshape(-1, 1, 1), state)


@dataclass(frozen=True)
class YearFits:
    """A proxy for each span, in the order of the years."""

    fitted: Fitted
    entries: tuple[str, ...]

    def summarise(self, model: Model, valuations: Valuations) -> list[YearProxy]:
        state, is_value = {name: valuations.state[name] for name in self.entries}, self.fitted == "value"
        return [fit_proxy(state, valuations.mean(), family=FAMILY if is_value else 1, is_positive=not is_value)]

    def combine(self, first: list[YearProxy], second: list[YearProxy]) -> list[YearProxy]:
        return first + second
