"""How accurate and how honest the SCR methods are. Name `levels`, `coverage` or `cost` to run one part.

`cost` also draws docs/error-against-cost.png.
"""

import math
import sys
from pathlib import Path

import numpy as np
from harness import report, table
from matplotlib.figure import Figure

from scrflow.pipeline import Job, run, study

MODELS = {
    "equity-linked": {"name": "equity-linked"},
    "put 100": {"name": "put"},
    "put 200": {"name": "put", "strike": 200},
    "quadratic": {"name": "quadratic"},
    "savings": {"name": "savings"},
}
VARIANTS = ("geometric", "antithetic", "weighted", "adaptive")
BUDGETS = (2**19, 2**21, 2**23)


def half_width(result):
    return (result.interval[1] - result.interval[0]) / 2


def levels():
    rows = []
    for variant in ("geometric", "antithetic", "adaptive"):
        method = {"name": "mlmc", "variant": variant, "sampler": "random", "outer": 2**20, "inner": 32, "levels": 7}
        result = run(Job(model=MODELS["quadratic"], method=method, risk={"level": 0.975}))
        variances = [f"{level['variance']:.1e}" for level in result.levels[1:]]
        rows.append([variant, *variances, *(f"{result.level_rates[name]:+.2f}" for name in ("variance", "cost"))])
    table(["variant", *(f"level {n}" for n in range(1, 7)), "variance rate", "cost rate"], rows)


def coverage():
    methods = {
        "guided": {"budget": 2_000_000},
        "guided, degree 1": {"budget": 2_000_000, "degree": 1},
        "mlmc": {"name": "mlmc", "budget": 10_000_000},
    }
    rows = []
    for model in list(MODELS)[:4]:
        for name, method in methods.items():
            (found,) = study(Job(model=MODELS[model], method=method), 200).rows
            rows.append([model, name, found["mape"], found["coverage"], found["half_width"] / found["rmse"]])
            print(rows[-1], file=sys.stderr)
    headings = ["model", "method", "MAPE", "coverage", "half-width / RMSE"]
    table(headings, [[*row[:2], f"{row[2]:.3%}", f"{row[3]:.1%}", f"{row[4]:.2f}"] for row in rows])
    report("guided on equity-linked, MAPE in %", 100 * rows[0][2], 0.05, at_most=True)
    report("least coverage", min(row[3] for row in rows), 0.9)
    report("most half-width / RMSE", max(row[4] for row in rows), 3, at_most=True)


def savings_reference():
    """A long guided run, checked against plain nested paths, which also give their best split's error."""
    reference = run(Job(seed=1000, model=MODELS["savings"], method={"budget": 10**8}))
    print(f"savings reference: {reference.scr:.4f}, standard error {half_width(reference) / 1.96:.4f}")
    method = {"name": "nested", "outer": 200_000, "inner": 500, "sampler": "random", "today_paths": 2**23}
    nested = run(Job(seed=1001, model=MODELS["savings"], method=method))
    print(f"nested 200,000 x 500: {nested.scr:.3f} in {np.round(nested.interval, 3)}, bias {nested.inner_bias:.3f}")
    # The outer error is sqrt(p (1 - p) / outer) over the density, which the long run's distribution gives.
    losses, chances = (np.array(reference.loss_distribution[key]) for key in ("losses", "exceedance"))
    density = 0.002 / -np.diff(np.interp([0.004, 0.006], chances[::-1], losses[::-1]))[0]
    a, c = math.sqrt(0.005 * 0.995) / density, nested.inner_bias * 500
    best, inner = min((math.hypot(a / math.sqrt(1e8 / k), c / k), k) for k in range(100, 10_000, 10))
    print(f"best split of 10^8 random paths: {inner} a scenario, RMSE {best:.3f} with today's value taken as known")
    (guided,) = study(Job(model=MODELS["savings"], method={"budget": 5 * 10**6}), 20, reference=reference.scr).rows
    print(f"guided with 5 x 10^6: RMSE {guided['rmse']:.4f}, coverage {guided['coverage']:.0%}")
    report("its RMSE over that of the best split", guided["rmse"] / best, 1, at_most=True)
    return reference.scr


def cost():
    budgets = {"method.budget": BUDGETS}
    methods = {"nested": ({"name": "nested", "budget": BUDGETS[0]}, budgets)}
    methods |= {f"mlmc {v}": ({"name": "mlmc", "variant": v, "budget": BUDGETS[0]}, budgets) for v in VARIANTS}
    methods["lsmc"] = (
        {"name": "lsmc", "correct": False, "outer": 4096, "inner": 16},
        {"method.outer": [b // 16 for b in BUDGETS]},
    )
    methods["guided"] = ({"budget": BUDGETS[0]}, budgets)
    figure, cells = Figure(figsize=(9, 7), layout="constrained"), {name: [] for name in methods}
    models = ["equity-linked", "put 100", "put 200", "savings"]
    for axes, model in zip(figure.subplots(2, 2).flat, models, strict=True):
        reference, repeats = (savings_reference(), 8) if model == "savings" else (None, 24)
        for name, (method, vary) in methods.items():
            rows = study(Job(model=MODELS[model], method=method), repeats, vary, reference=reference).rows
            errors = [100 * row["rmse"] / row["reference"] for row in rows]
            axes.loglog([row["cost"] for row in rows], errors, "o--" if "mlmc" in name else "o-", label=name)
            cells[name].append(f"{errors[-1]:.2g}% ({-rows[0]['rate']:+.2f})")
        axes.set(title=f"{model}, {repeats} seeds", xlabel="Inner paths", ylabel="RMSE (% of the SCR)")
        axes.set_xticks(BUDGETS, [f"{budget / 1e6:.1f} million" for budget in BUDGETS])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(Path(__file__).parent.parent / "docs" / "error-against-cost.png", dpi=90)
    table(["method", *models], [[name, *row] for name, row in cells.items()])


if __name__ == "__main__":
    for part in sys.argv[1:] or ("levels", "coverage", "cost"):
        {"levels": levels, "coverage": coverage, "cost": cost}[part]()
