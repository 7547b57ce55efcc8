"""How often the interval of a pair holds the true change: python benchmarks/compare.py [--seeds N] [--methods ...]"""

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np
from harness import hardware, table
from hedged import Hedged, Z

import scrflow

METHODS = {
    "exact": {"name": "exact", "outer": 16_384},
    "nested": {"name": "nested", "outer": 16_384, "inner": 64},
    "nested, random": {"name": "nested", "outer": 10_000, "inner": 100, "sampler": "random"},
    "lsmc": {"name": "lsmc", "outer": 16_384, "inner": 4, "degree": 2},
    "guided, random": {"budget": 100_000, "sampler": "random"},
}
HEDGES = {
    "a future": ({}, {"future": 0.04}),
    "a put": ({}, {"put": 0.05}),
    "a put struck at the VaR": ({"x": 0.0}, {"x": 0.0, "put": 1.0, "strike": Z - 0.02}),
    "a large future": ({}, {"future": 3.0}),
}


def pair(method, hedge, seed):
    model = {"factory": f"{Path(__file__).with_name('hedged.py')}:Hedged"}
    jobs = (scrflow.Job(seed=seed, model=model | keys, method=method, cluster={"kind": "inline"}) for keys in hedge)
    with contextlib.redirect_stderr(io.StringIO()):
        return scrflow.compare(*map(scrflow.run, jobs))


def row(method, hedge, seeds):
    before, after = (Hedged(**keys).scr() for keys in HEDGES[hedge])
    found = [pair(METHODS[method], HEDGES[hedge], seed) for seed in range(1, seeds + 1)]
    low, high = np.array([each.change_interval for each in found]).T
    apart = [np.hypot(*(np.ptp(run["interval"]) for run in (each.before, each.after))) for each in found]
    held = np.count_nonzero((low <= after - before) & (after - before <= high))
    halves = (f"{100 * np.median(widths) / 2 / before:.2g}%" for widths in (high - low, apart))
    return [method, hedge, f"{after / before - 1:.2%}", held, sum(each.significant for each in found), *halves]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--hedges", nargs="+", default=list(HEDGES), choices=list(HEDGES))
    asked = parser.parse_args()
    print(hardware())
    headings = ["method", "hedge", "true change", "held", "significant", "half-width", "as independent runs"]
    table(headings, [row(method, hedge, asked.seeds) for method in asked.methods for hedge in asked.hedges])
