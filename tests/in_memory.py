"""The adaptive fit for data that one process holds. It runs the same reductions as a cluster does."""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.model import Model
from scrflow.tasks.proxy.adaptive import Selected, Selection, select_terms
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.proxy.weighting import WeightedFactors
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Statistic, Summary, fold


@dataclass(frozen=True)
class InMemory:
    """A `Reducer` over arrays, for statistics that do not call the model."""

    valuations: Valuations
    block_scenarios: int = 2**16

    @classmethod
    def of(cls, state: State, values: Floats) -> "InMemory":
        return cls(Valuations(np.arange(len(values)), state, values[:, None, None], np.ones(1, dtype=np.int64)))

    def __call__(self, statistic: Statistic[Summary], /) -> Summary:
        starts = range(0, max(len(self.valuations.scenarios), 1), self.block_scenarios)
        blocks = (self.valuations.take(slice(start, start + self.block_scenarios)) for start in starts)
        return fold(statistic, (statistic.summarise(Model(None), block) for block in blocks))


def fit_selected(selected: Selected, reduce) -> Proxy:
    return Proxy.fit(selected.basis, reduce(WeightedFactors(selected.basis, selected.weights)))


def fit_adaptive(drivers: State, values: Floats, selection: Selection | None = None) -> tuple[Proxy, Selected]:
    reduce = InMemory.of(drivers, values)
    selected = select_terms(reduce, tuple(drivers), selection or Selection())
    return fit_selected(selected, reduce), selected
