"""Cash-flow software that values scenarios on request. Each batch of a scenario is a row of a request."""

import math
from dataclasses import replace

from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.rows import SPLIT_SCENARIOS, can_split, is_requested
from scrflow.tasks.outside.software import Software
from scrflow.tasks.stage import PATH_WEIGHT, Stage
from scrflow.tasks.valuers.valuer import FileValuer, Limits, Valuer

_USUAL_HAND_OFFS = 3
_BLOCK_SCENARIOS = 2**13  # answers are kept by request, so a block need not be small
NOTABLE_SHARE = 0.05  # of the tail's chance: less than this moves the quantile by a twentieth of the tail's scale


def _batch_paths(stage: Stage, fewest: int) -> int:
    """As planned, or the next larger size with which even the last batch has the `fewest` paths."""
    sizes = (max(math.ceil(stage.paths / batches), stage.batch_paths) for batches in range(stage.batches, 1, -1))
    return next((size for size in sizes if (stage.paths % size or size) >= fewest), stage.paths)


class ProgramValuer(Valuer):
    """Software that workers start. It may also hold fitting files."""

    title = "an external model"
    fewer_drivers = 'Keep fewer in model.risk_drivers, or use method "nested"'
    software: Software
    loss_is_fall_in_value = True

    def __init__(self, model: Model, software: Software) -> None:
        super().__init__(model)
        self.software = software
        self.limits = Limits(
            rows=software.max_rows,
            least_paths=software.min_paths,
            is_deterministic=software.deterministic,
            gives_only_means=True,
            has_a_row_per_path=software.economy is not None,
        )
        if self.held:
            self.fewer_drivers = FileValuer.fewer_drivers

    def shaped(self, stage: Stage, batches: int | None) -> Stage | None:
        """Deterministic software fills all the batches with its one value."""
        if not is_requested(stage):
            return None
        if self.limits.is_deterministic:
            stage = replace(stage, paths=batches or 1, batch_paths=1)
            stage = replace(stage, design=stage.design | {"paths": stage.scenarios}) if stage.paths > 1 else stage
        elif stage.paths < self.limits.least_paths:
            raise InputError(
                f"model.min_paths is {self.limits.least_paths:,}, and the job gives a scenario {stage.paths:,} paths. "
                f"Raise method.{'validation.inner' if stage.kind == 'validation' else 'inner'}."
            )
        else:
            stage = replace(stage, batch_paths=_batch_paths(stage, self.limits.least_paths))
        return replace(
            stage,
            state={name: dtype for name, dtype in stage.state.items() if name != PATH_WEIGHT},
            block_scenarios=min(stage.scenarios, _BLOCK_SCENARIOS),
            block_batches=stage.batches,
            effort=None,
        )

    def rows_of(self, stage: Stage) -> int:
        if not is_requested(stage):
            return 0
        if self.limits.is_deterministic:
            return stage.scenarios
        if self.limits.has_a_row_per_path:
            return stage.inner_paths
        halved = min(stage.scenarios, SPLIT_SCENARIOS) if can_split(stage, self.software) else 0
        return stage.scenarios * stage.batches + halved

    def require_repeatable(self) -> None:
        raise InputError("model.name: a study keeps no answers, and so does not use outside software.")

    def echo(self) -> list[str]:
        chance = min(math.fsum(Drivers.of(self.model).chances_outside().values()), 1.0)
        lines = [
            "A driver that leaves its range is requested at the end of the range. The chance that any does is at most "
            f"{100 * chance:.2g}%."
        ]
        if source := self.software.economy:
            bound = list(source.bindings.base)
            others = [name for name in source.space.base if name not in bound]
            lines.append(
                f"Drivers that move the scenario file: {', '.join(bound) or 'none'}. "
                f"Drivers that the software must apply itself, from the request: {', '.join(others) or 'none'}."
            )
        return lines

    def range_warnings(self, level: float) -> list[str]:
        chances, tail = Drivers.of(self.model).chances_outside(), min(level, 1 - level)
        if (whole := math.fsum(chances.values())) <= NOTABLE_SHARE * tail:
            return []
        most = max(chances, key=chances.__getitem__)
        return [
            f"The drivers lie outside their ranges with a chance of up to {100 * whole:.2g}%, beside {100 * tail:.3g}% "
            f"for the tail; {most} alone has {100 * chances[most]:.2g}%. Such a scenario is valued at the end of the "
            "range. If losses go on rising beyond it, the SCR and the shortfall can be too low, and the intervals do "
            "not cover that. Widen `range` as far as the software allows."
        ]


class PersonValuer(ProgramValuer):
    """The same software, when a person takes each request to it and brings back the answers."""

    runs_unattended = False

    def __init__(self, model: Model, software: Software, hand_offs: int | None) -> None:
        super().__init__(model, software)
        self.limits = replace(self.limits, hand_offs=hand_offs or _USUAL_HAND_OFFS)
