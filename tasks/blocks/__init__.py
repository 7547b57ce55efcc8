"""How each kind of stage computes a block."""

import pkgutil

from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import Block, BlockValues, Stage

KINDS = {
    "scenarios": "scrflow.tasks.blocks.scenarios:compute",
    "sets": "scrflow.tasks.blocks.sets:compute",
    "nodes": "scrflow.tasks.blocks.nodes:compute",
    "guide": "scrflow.tasks.blocks.guided:compute_guide",
    "steered": "scrflow.tasks.blocks.guided:compute_steered",
    "adaptive": "scrflow.tasks.blocks.adaptive:compute",
    "design": "scrflow.tasks.blocks.proxy:design",
    "points": "scrflow.tasks.blocks.proxy:points",
    "given": "scrflow.tasks.blocks.proxy:given",
    "forecast": "scrflow.tasks.blocks.proxy:forecast",
    "path sets": "scrflow.tasks.blocks.proxy:today_managed",
    "representatives": "scrflow.tasks.blocks.representatives:value",
    "extension": "scrflow.tasks.blocks.representatives:extend_to_all",
}


def compute_block(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """A pure function of its arguments."""
    computed: BlockValues = pkgutil.resolve_name(KINDS[stage.kind])(model, stage, block, seed)
    return computed
