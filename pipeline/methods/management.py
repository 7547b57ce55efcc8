"""Management parameters: the values that a fit can be asked about, and how today's value moves with them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from scrflow.pipeline.methods.loss_model import Managed
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import REPLICATES, Problem
from scrflow.pipeline.methods.series import plan_sets
from scrflow.pipeline.methods.today import FEWEST_PATHS
from scrflow.pipeline.schema.tables import suggest
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.proxy import ManagedDesign, move_from_base, simulated_values
from scrflow.tasks.blocks.sets import SetsDesign, Totals
from scrflow.tasks.capital.loss import Point, ProxyLoss, refitted_values
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.profiles import grid
from scrflow.tasks.stage import Stage


def check_parameters(problem: Problem, fitting: Stage) -> None:
    """Those of the job's what-ifs. A stage of real-world scenarios stands for a method that fits no ranges."""
    if problem.what_if is None or not problem.what_if.parameters:
        return
    known, ranges = problem.drivers.management_parameters(fitting), problem.drivers.planned_ranges(fitting)
    is_fitted = fitting.kind != "forecast"
    if not is_fitted:
        ranges = problem.drivers.requested.stated_ranges if problem.valuer.software else {}
    for name, values in problem.what_if.parameters.items():
        key = f"method.what_if.parameters.{name}"
        if name not in known:
            raise InputError(
                f"{key}: expected a management parameter, which is a driver that is fixed in the real world"
                f"{' and varies in a space-filling design' if is_fitted else ''}. {suggest(name, known, 'parameters')}"
            )
        low, high = ranges.get(name, (min(values, default=0), max(values, default=0)))
        # A file's own points stop short of the ends of their range by about the gap between points.
        slack = (high - low) * min(32 / fitting.scenarios, 0.05) if fitting.kind == "given" else 0.0
        if wrong := [value for value in values if not low - slack <= value <= high + slack]:
            which, remedy = ("the fitted range", "Fit") if is_fitted else ("its `range`", "In a new store, give")
            raise InputError(f"{key}: {wrong[0]:g} is outside {which}, {low:g} to {high:g}. {remedy} a wider one.")


def plan_managed(problem: Problem, title: str, name: str, values: list[float], paths: int, replicates: int) -> Stage:
    """Paths from today under each of these values of a parameter, of which the first is its base."""
    columns = ("base", *(f"{name} = {value:.12g}" for value in values[1:]))
    stage = plan_sets(problem, title, "today", 0, SetsDesign(paths), replicates, columns, len(values))
    design = ManagedDesign(paths, name, values, problem.probe.policies["today"])
    return replace(stage, kind="managed-sets", design=design.document())


def plan_today_managed(problem: Problem, fitting: Stage) -> dict[str, Stage]:
    """Today's value over each management parameter's range, simulated with the fit so that no question needs paths."""
    if problem.value0 is not None or not problem.drivers.can_be_managed:
        return {}
    stages = {}
    for i, (name, base) in enumerate(problem.drivers.management_parameters(fitting).items()):
        values = simulated_values(base, *problem.drivers.ranges[name])
        stages[name] = plan_managed(problem, f"today_managed_{i}", name, values, FEWEST_PATHS, REPLICATES)
    return stages


def stated_value0(problem: Problem, name: str, value: float) -> float:
    if (stated := problem.drivers.managed(name, value).value0()) is None:
        raise InputError(f"{problem.model.name} has `value0`, so what managed() returns must have one too.")
    return stated


@dataclass(frozen=True)
class Management:
    """Moves today's value by a simulation if there is one, or as the model states it, or else as the proxy moves."""

    problem: Problem
    engine: Engine
    simulated: Mapping[str, Stage]
    loss: ProxyLoss
    base: Point

    def __call__(self, name: str, value: float) -> Managed:
        problem = self.problem
        if (stage := self.simulated.get(name)) is not None:
            totals = self.engine.reduce(stage, Totals("today", REPLICATES))
            rise, error = move_from_base(totals, ManagedDesign.of(stage).values, value)
            return self._risen(np.array([rise]), error)
        if problem.drivers.can_be_managed:
            return self._risen(stated_value0(problem, name, value) - self.loss.value0)
        ends = refitted_values(self.loss.proxy, grid(self.base, {name: np.array([self.base[name], value])}))
        return self._risen(ends[:, 1] - ends[:, 0], warning=self._approximation())

    def _risen(self, rise: Floats, error: float = 0.0, warning: str | None = None) -> Managed:
        return Managed(replace(self.loss, value0=self.loss.value0 + rise), rise, error, warning)

    def _approximation(self) -> str | None:
        """Files are valued today, so there the proxy at a stated base is today's value."""
        is_of_files = self.problem.valuer.held is not None
        if is_of_files and self.base.keys() <= self.problem.drivers.stated_base.keys():
            return None
        remedy = "each driver its `base`" if is_of_files else "the model a method `managed`"
        return (
            "For another value of a management parameter, today's value was moved as the proxy moves in the "
            f"median scenario, which is an approximation. Give {remedy}."
        )
