"""Reads what a store of format 2 had from outside software, when `guided` had stages of another kind."""

import re
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.planning import Problem
from scrflow.storage.store.manifest import Superseded
from scrflow.storage.store.requests import Request
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.blocks.spans import assemble
from scrflow.tasks.outside.answers import AnsweredMeans, Answers, Inheritance
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.stage import BlockValues, Stage, Valuations
from scrflow.tasks.statistic import Everything, fold

_WEIGHTED = re.compile(r"(correction|survey)(\d+)_at_([\d.e-]+)(_.*)?")


def _read(store: RunStore, stage: Stage, problem: Problem, answers: Answers) -> Valuations | None:
    """With the answers as they are now, since some may have been corrected. None if a block is lost."""
    blocks = list(store.blocks(stage).read(list(stage.blocks())))
    sound = [(block, found) for block, found in blocks if isinstance(found, BlockValues)]
    if len(sound) < len(blocks) or problem.valuer.software is None:
        return None
    found = assemble(stage, range(stage.scenarios), sound)
    means = AnsweredMeans(problem.valuer.software, problem.drivers.requested, answers, problem.seed)
    values = means(stage, found.state, found.scenarios, stage.batch_sizes)
    return None if means.lacking else replace(found, values=values)


def _samples(store: RunStore, part: Superseded, problem: Problem, answers: Answers) -> tuple[Valuations, ...]:
    """Those of the last generation at the job's level, if the run had finished."""
    matches = [found for found in map(_WEIGHTED.fullmatch, part.stages) if found and float(found[3]) == problem.level]
    last, samples = max((int(found[2]) for found in matches), default=0), []
    for kind in ("correction", "survey"):
        stages = [store.manifest.stages[found[0]] for found in matches if (found[1], int(found[2])) == (kind, last)]
        read = [found for stage in stages if (found := _read(store, stage, problem, answers))]
        if not (part.result and stages and len(read) == len(stages)):
            return ()
        samples.append(fold(Everything(), read))
    return tuple(samples)


def inherited(
    store: RunStore, part: Superseded, requests: list[Request], problem: Problem, answers: Answers
) -> Inheritance | None:
    """None if no row of these requests has an answer."""
    if not requests:
        return None
    rows = Rows.joined([request.own_rows for request in requests])
    values = answers.of(rows)
    rows, values = rows.take(~np.isnan(values)), values[~np.isnan(values)]
    samples = _samples(store, part, problem, answers)
    inputs = [problem.drivers.requested.within_ranges(sample.state).astype(np.float32) for sample in samples]
    theirs = {scenario.tobytes() for sample in inputs for scenario in sample}
    in_samples = np.array([scenario.tobytes() in theirs for scenario in rows.inputs.astype(np.float32)], bool)
    missed = (part.result or {}).get("missed_event_chance") or 1.0
    return Inheritance(rows, values, requests[-1].hand_off, samples, in_samples, missed) if len(rows) else None
