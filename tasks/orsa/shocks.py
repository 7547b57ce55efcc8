"""How many shocks a quantile needs. A smooth loss needs few, and one made of rare jumps needs many.

Noise in a quantile comes with a bias, and valuations do not remove that one, since they start from the same shocks. So
before any is fitted or valued, some states get their quantile from a trial count of shocks and from a far larger one.
"""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.contract.ageing import Ageing
from scrflow.tasks.contract.model import Model
from scrflow.tasks.orsa.draws import RowDraws
from scrflow.tasks.orsa.fitting import FittingPaths
from scrflow.tasks.orsa.valuing import Shocks, Valuing, YearProxies
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign, Valuations

COLUMNS = ("trial", "larger")
TRIAL_BLOCK, TRIAL_BLOCKS = 16, 8

_LARGER = 8
_LEAST_BIAS = 2e-4  # three times that of a normal loss


@dataclass(frozen=True)
class ShocksDesign(StageDesign):
    """`years` has that of each block's states. The rest is as in `YearsDesign`."""

    is_hedged: bool
    count: int
    years: list[int]
    real_years: int
    ranges: dict[str, tuple[float, float]]
    proxies: YearProxies


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    ageing, design, rows = Ageing(model), ShocksDesign.of(stage), stage.scenarios_of(block)
    year, paths = design.years[block.row], FittingPaths(ageing, design.real_years, design.ranges, len(rows), False)
    state = paths.reached(year, RowDraws(seed, f"{stage.stream}/states", np.array([block.row])), 0)
    valuing = Valuing(ageing, design.proxies, state, year, RowDraws(seed, stage.stream, np.array(rows)))
    found = [
        valuing.proxy_capital(count, is_hedged=design.is_hedged) for count in (design.count, _LARGER * design.count)
    ]
    return BlockValues(np.array(found).T[:, None], {})


def measured(count: int, trial: Valuations) -> Shocks:
    """The larger count has a bias of its own, so the one that shows is doubled."""
    few, many = trial.values[:, 0].T
    errors = (few - many) / (np.abs(many).mean() + 1e-100)
    return Shocks(count, float(np.sqrt(np.mean(errors**2))), max(2 * abs(float(errors.mean())), _LEAST_BIAS))
