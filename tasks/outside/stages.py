"""The shape of a stage whose scenarios the software values. Each batch of a scenario is a row of a request."""

import math
from dataclasses import replace

from scrflow.tasks.contract.software import Software
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import PATH_WEIGHT, Stage

SPLIT_SCENARIOS = 64
"""Of a stage without batches. They are asked for in two halves, which shows whether the software uses its seed."""

_BLOCK_SCENARIOS = 2**13  # answers are kept by request, so a block need not be small


def can_split(stage: Stage, software: Software) -> bool:
    return stage.batches == 1 and stage.paths >= 2 * software.min_paths and stage.paths % 2 == 0


def is_requested(stage: Stage) -> bool:
    """Whether the software gives this stage its values."""
    return stage.source == "inner" and stage.inner_paths > 0


def rows_of(stage: Stage, software: Software) -> int:
    """Those of a survey's candidates apart."""
    if software.deterministic or not is_requested(stage):
        return stage.scenarios * is_requested(stage)
    return stage.scenarios * stage.batches + min(stage.scenarios, SPLIT_SCENARIOS) * can_split(stage, software)


def _batch_paths(stage: Stage, fewest: int) -> int:
    """As planned, or the next larger size with which even the last batch has the `fewest` paths."""
    sizes = (max(math.ceil(stage.paths / batches), stage.batch_paths) for batches in range(stage.batches, 1, -1))
    return next((size for size in sizes if (stage.paths % size or size) >= fewest), stage.paths)


def as_requested(stage: Stage, software: Software, batches: int | None) -> Stage:
    """`batches` are those that the method asked for. Deterministic software fills them all with its one value."""
    if software.deterministic:
        stage = replace(stage, paths=batches or 1, batch_paths=1)
        stage = replace(stage, design=stage.design | {"paths": stage.scenarios}) if stage.paths > 1 else stage
    elif stage.paths < software.min_paths:
        raise InputError(
            f"model.min_paths is {software.min_paths:,}, and the job gives a scenario {stage.paths:,} paths. "
            f"Raise method.{'validation.inner' if stage.kind == 'validation' else 'inner'}."
        )
    else:
        stage = replace(stage, batch_paths=_batch_paths(stage, software.min_paths))
    return replace(
        stage,
        state={name: dtype for name, dtype in stage.state.items() if name != PATH_WEIGHT},
        block_scenarios=min(stage.scenarios, _BLOCK_SCENARIOS),
        block_batches=stage.batches,
        effort=None,
    )
