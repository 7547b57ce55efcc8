"""Is the projection true, and what does it cost? python orsa.py coverage CASE [--seeds N] | insurer

`coverage` holds the default settings against brute force. CASE is one of those below, or the path of a model's file
that has a class `Guarantee` and a function `truth`. `--model` and `--orsa` take other terms for that one, as JSON.
`insurer` projects life-insurer for five years, with the usual paths and with ten times as many.
"""

import argparse
import collections
import functools
import json
import multiprocessing
import runpy
import sys
from pathlib import Path

import numpy as np
from harness import hardware, measured_run, report, table

from scrflow.pipeline import Job
from scrflow.pipeline.questions.orsa.answers import project
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))

import ageing_models  # noqa: E402
import orsa_twin  # noqa: E402

CASES = {"unit-linked": orsa_twin.PLAIN_JOB, "unit-linked-with-rule": orsa_twin.RULED_JOB}
FIGURES = ("scr", "risk_margin", "own_funds", "dividend", "injection", "breach_chance")
OUTER, INNER, PRICING_PATHS = 10_000, 1000, 16
"""What brute force would take for one SCR, and the paths along which it would find a risk margin's SCRs."""


def projected(tables, seed):
    prepared = prepare(Job(seed=seed, **tables))
    with computing():
        return project(prepared.orsa, MemoryEngine(prepared.problem.model, seed))


def pairs(found, truth):
    """(figure, year, estimate, interval, truth)"""
    yield "scr", 0, found.orsa_today["scr"], found.orsa_today["scr_interval"], truth["scr"]
    yield "risk_margin", 0, found.risk_margin, found.risk_margin_interval, truth["risk_margin"]
    for row, true in zip(found.orsa, truth["orsa"], strict=True):
        for name in FIGURES:
            if name in true:
                yield name, row["year"], row[name], row[f"{name}_interval"], true[name]
        for level, ratio in true.get("ratio_quantiles", {}).items():
            interval = row["ratio_quantiles_interval"][level]
            yield f"ratio at {level}", row["year"], row["ratio_quantiles"][level], interval, ratio


def case_of(options):
    """The job's tables, and the true figures."""
    if options.case in CASES:
        job = CASES[options.case]
        tables = {"model": {"factory": f"{TESTS / 'ageing_models.py'}:UnitLinked"}, **job}
        if options.reference and options.reference.exists():
            return tables, json.loads(options.reference.read_text())
        truth = orsa_twin.reference(ageing_models.UnitLinked(), job)
        if options.reference:
            options.reference.write_text(json.dumps(truth))
        return tables, truth
    module, orsa = runpy.run_path(options.case), orsa_twin.PLAIN_JOB["orsa"] | options.orsa
    terms = {key: orsa[key] for key in ("years", "ratio", "dividend_above", "inject_below")}
    terms |= {} if orsa["risk_margin"] is True else orsa["risk_margin"]
    truth = module["truth"](module["Guarantee"](**options.model), paths=2**24, **terms)
    return {"model": {"factory": f"{options.case}:Guarantee", **options.model}, "orsa": orsa}, truth


def coverage(options):
    tables, truth = case_of(options)
    seen = collections.defaultdict(lambda: collections.defaultdict(list))
    with multiprocessing.Pool(options.processes) as pool:
        for found in pool.imap(functools.partial(projected, tables), range(1, options.seeds + 1)):
            for name, year, value, (low, high), true in pairs(found, truth):
                unit = 1.0 if name == "breach_chance" or name.startswith("ratio") else abs(true)
                seen[name][year].append([low <= true <= high, (value - true) / unit, (high - low) / 2 / unit])
    rows, least = [], 1.0
    for name, by_year in seen.items():
        is_held, errors, widths = np.array(list(by_year.values())).transpose(2, 0, 1)
        least, biases = min(least, is_held.mean()), errors.mean(axis=1)
        rows.append(
            [
                name,
                f"{is_held.mean():.1%}",
                f"{is_held.mean(axis=1).min():.0%}",
                f"{biases[np.abs(biases).argmax()]:+.3%}",
                f"{np.abs(errors).max():.2%}",
                f"{widths.mean():.2%}",
            ]
        )
    print(f"{options.case}, {options.seeds} seeds. Errors of a chance or a ratio are in points, and others relative.")
    table(["figure", "held", "in its worst year", "largest bias", "largest error", "mean half-width"], rows)
    report("The least coverage of a figure", least, 0.9)


def brute_force_paths(result):
    """With only as many real-world paths as would give the chance of a breach the same interval."""
    last, run_off = result["orsa"][-1], result["orsa_method"]["run_off"]
    chance, (low, high) = last["breach_chance"], last["breach_chance_interval"]
    paths = chance * (1 - chance) * (2 * 1.96 / (high - low)) ** 2
    quantiles = sum(1 + PRICING_PATHS * (run_off - row["year"]) for row in result["orsa"])
    return paths, paths * last["year"] * OUTER * INNER, paths * quantiles * OUTER * INNER


def insurer(_):
    orsa = orsa_twin.PLAIN_JOB["orsa"] | {"rules.equity_ratio": [[1.0, 0.01], [1.8, 0.07]]}
    usual, large = (
        measured_run({"name": "guided"}, model={"name": "life-insurer"}, orsa=orsa | more)
        for more in ({}, {"paths": 10 * 2**17, "checked_paths": 10 * 1024})
    )
    rows = []
    for run in (usual, large):
        work = run.result["orsa_method"]
        counts = (f"{work[key]:,}" for key in ("paths", "checked_paths", "inner_paths"))
        rows.append([*counts, *(f"{x:,.0f}" for x in (run.seconds, run.coordinator_mb, run.worker_mb))])
    table(["paths", "checked", "inner paths", "seconds", "coordinator, MB", "worker, MB"], rows)
    paths, for_scr, in_all = brute_force_paths(usual.result)
    print(f"Brute force on {paths:,.0f} paths: {for_scr:.1e} inner paths, or {in_all:.1e} with the risk margin")
    memory, more_memory = (max(run.coordinator_mb, run.worker_mb) for run in (usual, large))
    report("Seconds on two workers", usual.seconds, 300, at_most=True)
    report("MB of the largest process", memory, 1000, at_most=True)
    report("That with ten times the paths, as a multiple", more_memory / memory, 1.1, at_most=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Cases: {', '.join(CASES)}")
    parser.add_argument("part", choices=["coverage", "insurer"])
    parser.add_argument("case", nargs="?", default="unit-linked")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--reference", type=Path, help="a file that keeps a case's brute force for the next time")
    parser.add_argument("--model", type=json.loads, default={})
    parser.add_argument("--orsa", type=json.loads, default={})
    given = parser.parse_args()
    print(hardware())
    {"coverage": coverage, "insurer": insurer}[given.part](given)
