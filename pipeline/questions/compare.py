"""Why the SCR moved between two runs: a step for the business, for each risk and for the dependence.

A step is its effect, averaged over the orders in which the steps can be taken (Shapley 1953). So the SCR is needed of
mixtures, which take the loss, each risk's distribution and the dependence from one run or the other. All are measured
on the same normals, and a part that has not changed gets a step of exactly 0.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from scrflow.pipeline.methods.findings import Step
from scrflow.pipeline.methods.loss_model import CaseAnswer, LossModel
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.measures import ScenarioSet
from scrflow.tasks.capital.mixtures import MixedScenarios, shapley_values
from scrflow.tasks.capital.split import Risks
from scrflow.tasks.drivers.drivers import Drivers

_OWN_NAMES = ("business", "dependence", "rest")
_ROUNDING = 1e-11  # of the SCR


class _Mixture(NamedTuple):
    """Each part is 0 for the earlier run's, and 1 for the later's."""

    business: int
    dependence: int
    level: int
    drivers: Mapping[str, int]


class Bridge:
    """Between two loss models on the same drivers."""

    def __init__(self, earlier: LossModel, later: LossModel) -> None:
        self._runs, self._names = (earlier, later), list(earlier.base)
        self._scenarios = MixedScenarios((earlier.model, later.model), self._names, max(earlier.level, later.level))
        # A base that has moved, and today's value with it, belongs to its risk's step.
        old, new = (Drivers.of(run.model).stated_base for run in self._runs)
        moved = [name for name in self._names if name in old and name in new and old[name] != new[name]]
        self._moved = moved if earlier.start.value0 != later.start.value0 else []

    def _answer(self, mixture: _Mixture) -> CaseAnswer:
        run, drivers = self._runs[mixture.business], self._scenarios.drivers(mixture.drivers, mixture.dependence)
        scenarios = ScenarioSet.in_memory(run.model, {**drivers, **Drivers.of(run.model).state(drivers)})
        case = Case(level=self._runs[mixture.level].level)
        return next(replace(run, scenarios=lambda copula: scenarios).answer([case]))

    def _scr(self, mixture: _Mixture) -> float:
        run, found = self._runs[mixture.business], self._answer(mixture)
        base = {name: self._runs[mixture.drivers[name]].base[name] for name in self._moved}
        return found.tail.harrell_davis(found.level) - float(run.loss_at(base)[0] - run.base_loss[0])

    def steps(self, risks: Risks, before: float, after: float) -> list[Step]:
        """They sum to the change in the runs' own SCRs, from `before` to `after`."""
        changed = {name for name in self._names if name in self._moved or self._scenarios.differs(name)}
        parts = {
            "business": True,
            "dependence": self._scenarios.differs_in_dependence(),
            "level": self._runs[0].level != self._runs[1].level,
        }
        players = [("part", name) for name, differs in parts.items() if differs]
        players += [("risk", risk) for risk, own in risks.items() if changed.intersection(own)]

        def scr(taken: frozenset[int]) -> float:
            new = {players[i] for i in taken}
            business, dependence, level = (int(("part", name) in new) for name in parts)
            drivers = {name: int(("risk", risk) in new) for risk, own in risks.items() for name in own}
            return self._scr(_Mixture(business, dependence, level, drivers))

        found = dict(zip(players, shapley_values(scr, len(players)).tolist(), strict=True))
        changes = {
            "business": found["part", "business"],
            **{f"{risk} (risk)" if risk in _OWN_NAMES else risk: found.get(("risk", risk), 0.0) for risk in risks},
            "dependence": found.get(("part", "dependence"), 0.0),
        }
        changes = {name: change if abs(change) > _ROUNDING * abs(after) else 0.0 for name, change in changes.items()}
        changes["rest"] = after - before - sum(changes.values())
        return [Step(name=name, change=change) for name, change in changes.items()]

    def warnings(self) -> list[str]:
        """If a run's proxy extrapolates in the tail of the other's scenarios."""
        warnings = []
        for name, own, other in (("earlier", 0, 1), ("later", 1, 0)):
            found = self._answer(_Mixture(own, other, own, dict.fromkeys(self._names, other)))
            for unit, outside in found.outside.items():
                if text := outside.warning():
                    proxy = f"proxy of unit {unit}" if unit else "proxy"
                    warnings.append(f"The steps try the {name} run's {proxy} on the other's scenarios, and {text}")
        return warnings
