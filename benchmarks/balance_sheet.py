"""Is the balance sheet true, and what does it cost? python balance_sheet.py coverage [PATTERN] [--seeds N] | cost

`coverage` runs a non-linear insurer whose values are known, by each method. PATTERN picks lines such as "guided".
"""

import argparse
import collections
import dataclasses
import json
import multiprocessing
import os
import re
import subprocess
import tempfile

import funds
import numpy as np
from harness import SCRFLOW, hardware, job_file, report, table
from scipy.special import ndtri
from scipy.stats import qmc

from scrflow.pipeline import Job
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

STRESS = {"equity": 0.7, "rate": 0.01}
TAX = {"add_ons": {"operational": 30}, "tax": {"rate": 0.25, "limit": 77.5}, "risk_margin": 40}
"""The limit is about where it begins to bind, which is the hardest place for an interval."""
WAYS = {
    "guided": ({}, {}),
    "guided, 100,000 paths": ({"budget": 100_000}, {}),
    "guided, six times the noise": ({"budget": 500_000}, {"noise": 0.3}),
    "guided, six times the noise, 50,000 paths": ({"budget": 50_000}, {"noise": 0.3}),
    "lsmc": ({"name": "lsmc", "outer": 16_384, "inner": 4, "basis": "adaptive", "max_terms": 40}, {}),
    "lsmc, six times the noise": (
        {"name": "lsmc", "outer": 16_384, "inner": 4, "basis": "adaptive", "max_terms": 40},
        {"noise": 0.3},
    ),
    "nested, six times the noise": ({"name": "nested", "outer": 32_768, "inner": 128}, {"noise": 0.3}),
    "nested": ({"name": "nested", "outer": 32_768, "inner": 128}, {}),
    "mlmc": ({"name": "mlmc", "budget": 4_000_000}, {}),
}


def _lines(sheet):
    return np.concatenate([sheet["assets"], sheet["best_estimate"]])


def truths():
    """From the closed form on 2^26 Sobol points. A parabola through the 400,000 nearest to the VaR gives each line."""
    model, points, kept = funds.TwoFunds(), qmc.Sobol(5, seed=0), []
    base, signs = model.driver_space.base, np.array([1, 1, -1, -1])
    today = _lines(model.exact(base))
    for _ in range(64):
        lines = _lines(model.exact(model.driver_space.real_world(ndtri(points.random(2**20).T + 2.0**-31))))
        kept.append(lines[:, np.argpartition(signs @ lines, 10_000)[:10_000]])
    lines, rank = np.hstack(kept), round(0.005 * 2**26)
    lines = lines[:, np.argsort(signs @ lines)]
    near = lines[:, rank - 200_000 : rank + 200_000]
    at_scr = np.polynomial.polynomial.polyfit(signs @ near - signs @ lines[:, rank], near.T, 2)[0]
    change = _lines(model.exact(base | STRESS)) - today
    scr = signs @ (today - at_scr)
    net = scr + 30 - min(0.25 * (scr + 30), 77.5)
    by_fund = [(signs * (today - later)).reshape(2, 2).sum(axis=0) for later in (at_scr, lines[:, :rank].mean(axis=1))]
    return {
        "SCR": [scr],
        "today": today,
        "at the SCR": at_scr,
        "line's part": signs * (today - at_scr),
        "fund's part": by_fund[0],
        "fund's shortfall": by_fund[1],
        "stress": change.reshape(2, 2).sum(axis=1),
        "net SCR": [net],
        "ratio": [(signs @ today - 40) / net],
    }


def _figures(found):
    """Each as (estimate, low, high)."""
    sheet = {
        key: [(row[key], *row[f"{key}_interval"]) for row in found.balance_sheet]
        for key in ("today", "at_scr", "contribution")
    }
    stress = found.stresses[0] if found.stresses else {"items": {}}
    return {
        "SCR": [(found.scr, *found.interval)],
        "today": sheet["today"],
        "at the SCR": sheet["at_scr"],
        "line's part": sheet["contribution"],
        "fund's part": [(row["scr"], *row["interval"]) for row in found.groups],
        "fund's shortfall": [(row["expected_shortfall"], *row["expected_shortfall_interval"]) for row in found.groups],
        "stress": [(change, *stress["items_interval"][item]) for item, change in stress["items"].items()],
        "net SCR": [(found.net_scr, *found.net_scr_interval)],
        "ratio": [(found.solvency_ratio, *found.solvency_ratio_interval)],
    }


def _runs(way, seeds):
    method, keys = WAYS[way]
    capital = {"capital": {"stresses": {"both": STRESS}}} if way.startswith(("guided", "lsmc")) else {}
    prepared = prepare(
        Job(model={"factory": f"{funds.__file__}:TwoFunds", **keys}, method=method, balance_sheet=TAX, **capital)
    )
    with computing():
        problems = (dataclasses.replace(prepared.problem, seed=seed) for seed in seeds)
        return [
            _figures(findings_of(dataclasses.replace(prepared, problem=own), MemoryEngine(own.model, own.seed)))
            for own in problems
        ]


def coverage(pattern, seeds, processes):
    true, rows, least = truths(), [], 100.0
    for way in filter(re.compile(pattern).search, WAYS):
        with multiprocessing.get_context("spawn").Pool(processes) as pool:
            parts = pool.starmap(_runs, [(way, range(1 + i, 1 + seeds, processes)) for i in range(processes)])
        runs = collections.defaultdict(list)
        for figures in (own for part in parts for own in part):
            for name, own in figures.items():
                runs[name].append(own)
        for name, own in runs.items():
            if not own[0]:
                continue
            (value, low, high), truth = np.array(own).transpose(2, 0, 1), np.array(true[name])
            slack, size = 1e-9 * np.abs(truth), truth[0] if name == "ratio" else true["SCR"][0]
            held = 100 * ((low - slack <= truth) & (truth <= high + slack)).mean(axis=0)
            errors = np.abs((value - truth).mean(axis=0)), np.sqrt(((value - truth) ** 2).mean(axis=0))
            shown = (f"{100 * own.max() / size:.2f}" for own in (*errors, (high - low).mean(axis=0) / 2))
            rows.append([way, name, f"{held.min():.0f} to {held.max():.0f}", *shown])
            least = min(least, held.min())
    print(f"SCR {true['SCR'][0]:.1f}. Errors are the largest over the lines, in per cent of the SCR or of the ratio.")
    table(["method", "figure", "held, %", "bias", "RMSE", "half-width"], rows)
    report("Least coverage", least, 90)


def _seconds(model, method, capital):
    """The processor time of a whole command, less the model's own, and its inner paths."""
    with tempfile.TemporaryDirectory() as folder:
        tables = {"model": {"factory": f"{funds.__file__}:{model}"}, "method": method, "cluster": {"kind": "inline"}}
        before = sum(os.times()[2:4])
        done = subprocess.run(
            [*SCRFLOW, "run", job_file(folder, **tables, **capital), "--json"], capture_output=True, check=True
        )
        whole, result = sum(os.times()[2:4]) - before, json.loads(done.stdout)
    return whole - result["figures"]["seconds"], result["inner_paths"]


def cost():
    rows, jobs = (
        [],
        {
            "guided": ({}, {}),
            "guided, a million paths": ({"budget": 1_000_000}, {}),
            "guided, ten million paths": ({"budget": 10_000_000}, {}),
            "guided, a million paths, by risk": ({"budget": 1_000_000}, {"capital": {"by_risk": True}}),
            "lsmc": (WAYS["lsmc"][0], {}),
            "nested": (WAYS["nested"][0], {}),
        },
    )
    for name, job in jobs.items():
        timed = [[_seconds(model, *job) for model in ("OneValue", "ByItem")] for _ in range(3)]
        (one, _), (many, paths) = np.min(timed, axis=0)
        rows.append([name, f"{paths:,.0f}", f"{one:.2f}", f"{many:.2f}", f"{many / one:.2f}"])
    table(["job", "inner paths", "one value, s", "ten items in 20 funds, s", "ratio"], rows)
    report("Largest ratio", max(float(row[-1]) for row in rows), 1.5, at_most=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "cost"])
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    print(hardware())
    coverage(arguments.pattern, arguments.seeds, arguments.processes) if arguments.part == "coverage" else cost()
