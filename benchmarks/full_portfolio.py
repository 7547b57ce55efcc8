"""The portfolio at full size, through `scrflow run`: python benchmarks/full_portfolio.py [nested|million]

`nested` is 10,000 contracts by 10,000 x 2,500 paths in monthly steps, and takes minutes. `million` reads a file of a
million policies with distinct funds and guarantees.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import hardware, measured_run, report

WORKERS = 2


def show(label, run):
    low, high = run.result["interval"]
    print(f"{label}: SCR {run.result['scr']:,.0f} ({low:,.0f} to {high:,.0f}) in {run.seconds:.1f} s; ", end="")
    print(
        f"peak memory {run.coordinator_mb:,.0f} MB in the coordinator, {run.worker_mb:,.0f} MB in a worker", flush=True
    )


def nested():
    model = {"name": "portfolio", "group_by": "type"}
    run = measured_run({"name": "nested", "outer": 10_000, "inner": 2_500}, workers=WORKERS, model=model)
    show("nested, 10,000 x 2,500", run)
    show("exact, on the same scenarios", measured_run({"name": "exact", "outer": 10_000}, workers=WORKERS, model=model))
    report("Minutes", run.seconds / 60, 15, at_most=True)
    report("GB a worker", run.worker_mb / 1000, 1, at_most=True)


def million(count=1_000_000):
    random = np.random.default_rng(1)
    fund = random.lognormal(10, 1, count).round(2)
    columns = {
        "id": [f"P{i:07}" for i in range(count)],
        "type": random.choice(["unit-linked", "term", "annuity"], count),
        "age": random.integers(25, 81, count),
        "sex": random.choice(["M", "F"], count),
        "term": random.integers(2, 31, count),
        "fund": fund,
        "guarantee": (fund * random.uniform(0.5, 1.5, count)).round(2),
    }
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "million.csv")
        pd.DataFrame(columns).to_csv(file, index=False)
        model = {"name": "portfolio", "policies": str(file), "group_by": "type"}
        run = measured_run({"name": "nested", "outer": 1024, "inner": 128}, workers=WORKERS, model=model)
    show("A million policies, nested, 1,024 x 128", run)
    report(
        "GB, the peaks of all processes added", (run.coordinator_mb + WORKERS * run.worker_mb) / 1000, 4, at_most=True
    )


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ("nested", "million"):
        {"nested": nested, "million": million}[part]()
