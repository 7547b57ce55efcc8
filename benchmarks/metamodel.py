"""Metamodels against full LSMC on the standard 10,000 contracts: python benchmarks/metamodel.py [WORD ...]

Each run is judged by the closed form on its own scenarios, in memory and on one core. Words keep the rows whose
labels contain them, such as "OLS" or "GB2, degree 1 | 50".
"""

import dataclasses
import functools
import sys
import time

import numpy as np
from harness import hardware

from scrflow.pipeline import Job
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

OUTER, SEEDS = 4096, range(1, 7)
METHODS = {
    f"{regression.upper()}, degree {degree} | {count}": {
        "name": "metamodel",
        "regression": regression,
        "degree": degree,
        "representatives": count,
    }
    for regression, degree in (("ols", 1), ("ols", 2), ("gb2", 1))
    for count in (50, 75, 100)
} | {"Full LSMC, degree 2 | all": {"name": "lsmc", "degree": 2, "correct": False}}


def runs(method):
    """The findings and the seconds for each seed."""
    prepared = prepare(Job(seed=0, model={"name": "portfolio"}, method={"outer": OUTER, **method}))
    for seed in SEEDS:
        case, started = dataclasses.replace(prepared.problem, seed=seed), time.process_time()
        with computing():
            found = findings_of(dataclasses.replace(prepared, problem=case), MemoryEngine(case.model, seed))
        yield found, time.process_time() - started


def figures(found):
    return [found.value_distribution["mean"], found.value_distribution["99.5%"], found.scr]


@functools.cache
def exact():
    return np.array([figures(found) for found, _ in runs({"name": "exact"})])


def row(label):
    results, seconds = zip(*runs(METHODS[label]), strict=True)
    errors = np.array([figures(found) for found in results]) / exact() - 1
    covered = sum(r["interval"][0] <= scr <= r["interval"][1] for r, scr in zip(results, exact()[:, 2], strict=True))
    cells = [f"{np.abs(e).mean():.1%} ({e.mean():+.1%})" for e in errors.T]
    warned = sum(bool(found.warnings) for found in results)
    return f"| {label} | {' | '.join(cells)} | {covered} | {warned} | {np.median(seconds):.2f} |"


if __name__ == "__main__":
    print(f"{hardware()}; {OUTER:,} scenarios x 2 paths; mean absolute error (and mean error) over {len(SEEDS)} seeds")
    print("| method | policies | mean value | 99.5% value | SCR | intervals that hold | runs that warn | seconds |")
    for name in METHODS:
        if any(word in name for word in sys.argv[1:] or [""]):
            print(row(name), flush=True)
