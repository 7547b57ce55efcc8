"""The samplers' convergence and the published LSMC table. Name `rates`, `dimensions`, `grid` or `lsmc` for one."""

import math
import sys

from harness import report, table

from scrflow.pipeline import Job, run, study

SETUPS = [(setup, months) for setup in (1, 5, 11) for months in (16, 128)]
PATHS = ["random-walk", "bridge", "pca"]
PUBLISHED_MAPE = {
    2: "2.32 2.37 2.42 2.74 2.24 2.58 3.22 2.35 2.64",
    3: "1.21 0.46 0.36 2.24 0.70 0.42 4.19 1.16 0.93",
    5: "1.25 0.47 0.35 2.36 0.74 0.44 4.22 1.25 0.98",
}


def participating(setup, months, cluster="local", **method):
    model = {"name": "participating", "setup": setup, "months": months}
    return Job(model=model, method={"name": "mean", **method}, cluster={"kind": cluster})


def rates():
    """Single scrambled sets of 2^5 to 2^13 points. The estimates are unbiased, so their spread is their error."""
    rows, sizes = [], {"method.samples": [2**n for n in range(5, 14, 2)]}
    for setup, months in SETUPS:
        job = participating(setup, months, "inline", samples=32, replicates=1, projection=False)
        jobs = [job.changed({"method.sampler": "random"}), *(job.changed({"method.paths": paths}) for paths in PATHS)]
        rows.append([setup, months, *(f"{study(one, 48, sizes).rows[0]['rate']:.2f}" for one in jobs)])
    table(["setup", "months", "random", *PATHS], rows)
    report("least rate with the bridge", min(float(row[4]) for row in rows), 0.75)


def dimensions():
    rows = []
    for setup, months in SETUPS:
        jobs = [
            participating(setup, months, name="dimension", paths=p, superposition=False, samples=8192) for p in PATHS
        ]
        rows.append([setup, months, *(run(job).effective_dimension["truncation"] for job in jobs)])
    table(["setup", "months", *PATHS], rows)


def grid():
    assets, reserve = 1.1 * 432_648_257.75, 432_648_257.75
    for _ in range(16):
        assets, reserve = math.exp(0.05 / 12) * (assets + 2.5e6), 1.03 ** (1 / 12) * (reserve + 2.5e6)
    result = run(participating(1, 16, "inline", samples=2000, sampler="sparse-grid"))
    print(f"sparse grid: relative error {abs(result.mean / (assets - reserve) - 1):.1e} at {result.evaluations} nodes")


def lsmc():
    method = {"name": "lsmc", "correct": False, "outer": 2**20, "inner": 2}
    job = Job(model={"name": "equity-linked"}, method=method)
    report("Sobol LSMC, MAPE in % over 100 seeds", 100 * study(job, 100).rows[0]["mape"], 0.15, at_most=True)
    vary = {"model.maturity": [5, 10, 20], "method.outer": [50_000, 500_000, 1_000_000]}
    rows = []
    for degree, published in PUBLISHED_MAPE.items():
        found = study(job.changed({"method.sampler": "antithetic", "method.degree": degree}), 40, vary).rows
        cells = [f"{100 * row['mape']:.2f} ({theirs})" for row, theirs in zip(found, published.split(), strict=True)]
        rows += [[math.comb(degree + 2, 2), t, *cells[3 * i : 3 * i + 3]] for i, t in enumerate(vary["model.maturity"])]
    table(["terms", "maturity", "50,000", "500,000", "1,000,000"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rates", "dimensions", "grid", "lsmc"):
        {"rates": rates, "dimensions": dimensions, "grid": grid, "lsmc": lsmc}[part]()
