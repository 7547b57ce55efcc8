"""Which stages the software values, and which of their scenarios it is asked for twice."""

from scrflow.tasks.contract.software import Software
from scrflow.tasks.stage import Stage

SPLIT_SCENARIOS = 64
"""Of a stage without batches. They are asked for in two halves, which shows whether the software uses its seed."""


def can_split(stage: Stage, software: Software) -> bool:
    return stage.batches == 1 and stage.paths >= 2 * software.min_paths and stage.paths % 2 == 0


def is_requested(stage: Stage) -> bool:
    """Whether the software gives this stage its values."""
    return stage.source == "inner" and stage.inner_paths > 0
