"""How each kind of stage computes a block."""

import pkgutil

from scrflow.tasks.contract.model import Model
from scrflow.tasks.stage import Block, BlockValues, Kind, Stage

KINDS: dict[Kind, str] = {
    "real-world": "scrflow.tasks.blocks.real_world:compute",
    "sets": "scrflow.tasks.blocks.sets:compute",
    "sparse-grid": "scrflow.tasks.blocks.sparse_grid:compute",
    "proxy-losses": "scrflow.tasks.guided.samples:compute_proxy_losses",
    "paired": "scrflow.tasks.guided.samples:compute_paired",
    "questions": "scrflow.tasks.correction.samples:compute",
    "runs": "scrflow.tasks.correction.world:compute_runs",
    "adaptive": "scrflow.tasks.multilevel.levels:compute_adaptive",
    "space-filling": "scrflow.tasks.blocks.proxy:compute_space_filling",
    "validation": "scrflow.tasks.blocks.proxy:compute_validation",
    "given": "scrflow.tasks.blocks.proxy:compute_given",
    "forecast": "scrflow.tasks.blocks.proxy:compute_forecast",
    "managed-sets": "scrflow.tasks.blocks.proxy:compute_managed_sets",
    "representatives": "scrflow.tasks.metamodel.blocks:compute",
    "regressed-groups": "scrflow.tasks.metamodel.blocks:compute_regressed_groups",
    "orsa-fitting": "scrflow.tasks.orsa.fitting:compute",
    "orsa-shocks": "scrflow.tasks.orsa.shocks:compute",
    "orsa-today": "scrflow.tasks.orsa.paths:compute_today",
    "orsa-paths": "scrflow.tasks.orsa.paths:compute_paths",
    "orsa-checks": "scrflow.tasks.orsa.paths:compute_checks",
    "orsa-scenario": "scrflow.tasks.orsa.paths:compute_scenario",
}


def compute_block(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """A pure function of its arguments."""
    computed: BlockValues = pkgutil.resolve_name(KINDS[stage.kind])(model, stage, block, seed)
    return computed
