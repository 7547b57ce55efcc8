"""Is a run of `guided` right when it says "tolerance met"? Many seeds of one model, in memory and in one process.

python stopping.py model.py:Model 550.1 --tolerance 0.02 --seeds 200 --set by_unit=true
"""

import argparse
import dataclasses
import sys
import tomllib

import numpy as np
from harness import report, table

from scrflow.pipeline import Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

FAR_OFF = 2.5  # tolerances, which is five standard errors


def runs(job, seeds):
    """By seed: whether the tolerance was met, the SCR with its interval, and the paths."""
    problem = prepare(job).problem
    with computing():
        for seed in seeds:
            engine = MemoryEngine(problem.model, seed)
            found = job._method.estimate(dataclasses.replace(problem, seed=seed), engine).findings
            row = found.tolerance_met, found.scr, *found.interval, found.inner_paths
            print(f"seed {seed}:", *row, file=sys.stderr, flush=True)
            yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("factory", help="as in a job's [model]")
    parser.add_argument("truth", type=float, help="the model's true SCR")
    parser.add_argument("--tolerance", type=float, default=0.02)
    parser.add_argument("--method", default="guided", choices=["guided", "mlmc"])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="the model's keys, in TOML")
    asked = parser.parse_args()
    model = {"factory": asked.factory} | tomllib.loads("\n".join(asked.set))
    job = Job(model=model, method={"name": asked.method, "tolerance": asked.tolerance, "block_paths": 2**22})
    met, scr, low, high, paths = np.array(list(runs(job, range(asked.first, asked.first + asked.seeds))), float).T
    worst = np.abs(scr / asked.truth - 1)[met > 0].max(initial=0)
    covered = np.mean((low <= asked.truth) & (asked.truth <= high))
    cells = [
        len(met),
        int(met.sum()),
        f"{worst:.2%}",
        f"{covered:.1%}",
        f"{np.median(paths):,.0f}",
        f"{paths.max():,.0f}",
    ]
    table(["runs", "met", "worst error of those", "coverage", "median paths", "most paths"], [cells])
    report("worst error of a run that met its tolerance, in tolerances", worst / asked.tolerance, FAR_OFF, at_most=True)


if __name__ == "__main__":
    main()
