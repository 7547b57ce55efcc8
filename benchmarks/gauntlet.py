"""Are the intervals of `guided` true on losses with rare jumps, heavy tails and much noise?

Runs every model of gauntlet_models.py, in memory, with many seeds: at a fixed budget, to the default tolerance and at
the smallest budget that is accepted, and `mlmc` beside it. With --keep, what was found is saved and used again.
"""

import argparse
import dataclasses
import json
import re
import sys
from pathlib import Path

import gauntlet_models
import numpy as np
from harness import report, table

from scrflow.pipeline import InputError, Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

MODELS = gauntlet_models.JUMPS | gauntlet_models.OTHERS
BUDGET = 200_000
CASES = {"budget": {"budget": BUDGET}, "tolerance": {}, "smallest": None, "mlmc": {"name": "mlmc", "budget": BUDGET}}


def smallest_budget(model):
    try:
        prepare(Job(model=model, method={"budget": 1}))
    except InputError as error:
        return int(re.search(r"at least ([\d,]+)", str(error))[1].replace(",", ""))
    return 1


def runs(model, method, seeds):
    """By seed: the SCR and the shortfall, each with its interval, the paths, and whether it warned."""
    job, rows = Job(model=model, method=method | {"block_paths": 2**22}), []
    problem = prepare(job).problem
    with computing():
        for seed in seeds:
            engine = MemoryEngine(problem.model, seed)
            found = job._method.estimate(dataclasses.replace(problem, seed=seed), engine).findings
            shortfall = found.expected_shortfall, *found.expected_shortfall_interval
            rows.append([found.scr, *found.interval, *shortfall, found.inner_paths, bool(found.warnings)])
    return rows


@dataclasses.dataclass
class Score:
    covered: np.ndarray
    """(figure, seed), for the SCR and the shortfall."""
    rmse: float
    bias: float
    """Both are shares of the SCR."""
    width: float
    """The median half-width over the RMSE."""
    paths: float
    warned: np.ndarray

    @classmethod
    def of(cls, rows, truth):
        rows, truth = np.array(rows, float).T, np.array(truth)[:, None]
        errors = rows[0] / truth[0] - 1
        rmse, half_width = np.sqrt(np.mean(errors**2)), np.median(rows[2] - rows[1]) / 2 / truth[0, 0]
        covered = (rows[[1, 4]] <= truth) & (truth <= rows[[2, 5]])
        return cls(covered, rmse, errors.mean(), half_width / rmse, np.median(rows[6]), rows[7] > 0)

    def cells(self):
        coverage = "{:.1%}, {:.1%}".format(*self.covered.mean(axis=1))
        return [coverage, f"{self.rmse:.2%}", f"{self.width:.1f}", f"{self.warned.mean():.0%}"]

    @property
    def covered_or_warned(self):
        return (self.covered | self.warned).mean(axis=1).min()


def scores(name, cases, seeds, keep):
    factory, keys = MODELS[name]
    model, truth = (
        {"factory": f"{gauntlet_models.__file__}:{factory}", **keys},
        getattr(gauntlet_models, factory)(**keys).truth(),
    )
    found = {}
    for case in cases:
        file = keep and keep / re.sub(r"[^\w.]+", "-", f"{name} {case}.json")
        rows = json.loads(file.read_text()) if file and file.exists() else []
        first = 1000 * list(MODELS).index(name)  # models that are alike must not share their luck
        method = {"budget": smallest_budget(model)} if CASES[case] is None else CASES[case]
        rows += runs(model, method, range(first + len(rows), first + seeds))
        if file:
            file.write_text(json.dumps(rows))
        found[case] = score = Score.of(rows[:seeds], truth)
        print(
            f"{name}, {case}:",
            *score.cells(),
            f"bias {score.bias:+.2%}, {score.paths:,.0f} paths",
            sep="  ",
            file=sys.stderr,
        )
    return found


def verdicts(found):
    for case in ("budget", "tolerance"):
        own = [of_model[case] for of_model in found.values()]
        coverage = 100 * np.array([score.covered.mean(axis=1) for score in own])
        for figure, column in zip(("SCR", "shortfall"), coverage.T, strict=True):
            report(f"{case}: least coverage of the {figure}, %", column.min(), 91)
            report(f"{case}: pooled coverage of the {figure}, %", column.mean(), 93)
            report(f"{case}: pooled coverage of the {figure}, %", column.mean(), 97, at_most=True)
        quiet = [score.width for score in own if score.warned.mean() < 0.5]
        report(f"{case}: most half-width / RMSE without a warning", max(quiet, default=0), 3, at_most=True)
    report(
        "smallest: least share that covers or warns, %",
        100 * min(f["smallest"].covered_or_warned for f in found.values()),
        91,
    )
    jumps = [of_model for name, of_model in found.items() if name in gauntlet_models.JUMPS]
    report("jumps: most RMSE, %", 100 * max((f["budget"].rmse for f in jumps), default=0), 3, at_most=True)
    report(
        "jumps: most RMSE over mlmc's",
        max((f["budget"].rmse / f["mlmc"].rmse for f in jumps), default=0),
        1,
        at_most=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="?", default="", help="a pattern for the models' names")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    asked = parser.parse_args()
    if asked.keep:
        asked.keep.mkdir(parents=True, exist_ok=True)
    found = {
        name: scores(name, asked.cases, asked.seeds, asked.keep) for name in MODELS if re.search(asked.models, name)
    }
    if set(asked.cases) == set(CASES):
        each = ["coverage", "RMSE", "half-width / RMSE", "warned"]
        rows = [
            [
                name,
                *f["budget"].cells(),
                f"{f['mlmc'].rmse:.2%}",
                *f["tolerance"].cells(),
                f"{f['tolerance'].paths:,.0f}",
            ]
            for name, f in found.items()
        ]
        table(["model", *each, "RMSE of mlmc", *(f"to tolerance: {heading}" for heading in [*each, "paths"])], rows)
        verdicts(found)


if __name__ == "__main__":
    main()
