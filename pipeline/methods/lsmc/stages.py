"""Stages with no inner path, and names for stages that depend on a question."""

import json
from typing import Any

from scrflow.pipeline.methods.planning import REPLICATES, Problem
from scrflow.storage.store.manifest import digest
from scrflow.tasks.stage import MAIN_STREAM, Effort, Kind, Stage

_BLOCK_NUMBERS, _BLOCK_SCENARIOS = 2**20, 2**15


def state_types(problem: Problem) -> dict[str, str]:
    return problem.probe.state or dict.fromkeys(problem.model.names("drivers") or (), "float64")


def plan_rows(problem: Problem, name: str, kind: Kind, scenarios: int, *, drawn: bool, **fields: Any) -> Stage:
    """Rows that are not `drawn` come from a file, and count as independent."""
    state = state_types(problem)
    return Stage(
        name=name,
        source="exact",
        stream=MAIN_STREAM,
        sampler=problem.sampler,
        scenarios=scenarios,
        paths=1,
        batch_paths=1,
        keep_paths=False,
        policies=("total",),
        state=state,
        block_scenarios=max(min(scenarios, _BLOCK_SCENARIOS, _BLOCK_NUMBERS // len(state)), 1),
        block_batches=1,
        kind=kind,
        replicates=REPLICATES if drawn and problem.sampler == "sobol" else 0,
        construction=problem.construction,
        effort=Effort(path_cost=0) if drawn and problem.probe.state and problem.block_paths is None else None,
        **fields,
    )


def short_digest(document: Any) -> str:
    return digest(json.dumps(document, sort_keys=True).encode())[:8]
