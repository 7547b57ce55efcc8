"""Named and reverse stresses against the truth: python benchmarks/stresses.py [PATTERN] [--seeds N]

PATTERN picks from lines such as "jump lsmc". The ways are `guided`, `lsmc`, and `guided` on outside software in three
hand-offs. --insurer FILE:CLASS:AMOUNT adds a model that has `value` and `today`, as the line "insurer".
"""

import argparse
import dataclasses
import re
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np
import outside
from harness import hardware, report, table

from scrflow.pipeline import Job
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

KNOWN, INSURERS = (Path(__file__).with_name(name) for name in ("stress_models.py", "insurers.py"))
LINES = {
    "linear, near": (KNOWN, "Linear", 140.0),
    "linear, far": (KNOWN, "Linear", 250.0),
    "two-sided": (KNOWN, "Hedged", 250.0),
    "jump": (KNOWN, "Jump", 250.0),
    "hidden cliff": (KNOWN, "Hidden", 250.0),
    "bowl": (KNOWN, "Bowl", 250.0),
    "hedged guarantees": (INSURERS, "HedgedGuarantees", 700.0),
    "composite": (INSURERS, "Composite", 1100.0),
}
WAYS = {
    "guided": {"budget": 1_000_000},
    "lsmc": {"name": "lsmc", "outer": 16_384, "inner": 8, "basis": "adaptive", "max_terms": 60},
    "software": {"budget": 1_000_000},
}
STRESS = {"a": -2.0, "b": 3.0}


class Book:
    def __init__(self, file, name, amount):
        self.factory, self.amount, self.is_known = f"{file}:{name}", amount, file == KNOWN
        self.model = runpy.run_path(str(file))[name](**{"amount": amount} if self.is_known else {})
        self.dimension = self.model.inner_dimension

    def paths(self, x, z):
        return self.model.inner(dict(zip(self.model.names, x, strict=True)), z)

    def loss(self, x):
        model = self.model
        if hasattr(model, "true_value0"):
            return model.loss(x, model.value(x), model.true_value0())
        return (model.value0 if self.is_known else model.value(model.law.base)) - model.value(x)

    def job(self, way):
        model, capital = {"factory": self.factory}, {"reverse_stress": self.amount}
        if self.is_known:
            capital["stresses"] = {"both": STRESS}
        if way == "software":
            root = np.eye(3) if self.model.root is None else self.model.root
            drivers = dict.fromkeys(self.model.names, outside.STANDARD | {"range": [-8.0, 8.0]})
            model = {"name": "external", "exchange": "unused", "value0": 250.0, "risk_drivers": drivers}
            model["copula"] = {"matrix": (root @ root.T).round(12).tolist()}
        return Job(model=model, method=WAYS[way] | {"block_paths": 2**22}, capital=capital)

    def chance(self):
        """In closed form, or else from exact values by subset simulation, which is good to about 2%."""
        if self.is_known:
            return self.model.chance()
        generator, count, chance = np.random.default_rng(0), 2**15, 1.0
        losses = self.loss(self.model.outer(z := generator.standard_normal((self.model.outer_dimension, count))))
        while (level := np.median(losses)) < self.amount:
            chance *= np.mean(losses > level)
            kept = np.resize(np.flatnonzero(losses > level), count)
            z, losses = z[:, kept], losses[kept]
            for _ in range(6):
                tried = 0.9 * z + 0.19**0.5 * generator.standard_normal(z.shape)
                is_kept = (found := self.loss(self.model.outer(tried))) > level
                z, losses = np.where(is_kept, tried, z), np.where(is_kept, found, losses)
        return chance * np.mean(losses > self.amount)


def holds(interval, truth):
    return interval[0] - 1e-9 * abs(truth) <= truth <= interval[1] + 1e-9 * abs(truth)


def judged(book, found, chance):
    """One run's row of figures."""
    reverse, model = found.reverse_stress, book.model
    (low, high), scenarios = reverse["chance_interval"], reverse["scenarios"]
    losses = [float(book.loss(own["drivers"])) for own in scenarios]
    points = [np.array(list(own["drivers"].values())) for own in scenarios]
    truths = [point for point in model.points() if point is not None] if book.is_known else []
    return {
        "holds": holds((low, high), chance),
        "error": np.log(reverse["chance"] / chance),
        "width": np.log(high / max(low, 1e-300)) / 2,
        "causes": len(scenarios),
        "point": max((min(np.linalg.norm(own - truth) for own in points) for truth in truths), default=np.nan),
        "gap": max(abs(loss / book.amount - 1) for loss in losses),
        "valued": np.mean([holds(own["valued_loss_interval"], x) for own, x in zip(scenarios, losses, strict=True)]),
        "named": holds(found.stresses[0]["loss_interval"], book.loss({"c": 0.0} | STRESS)) if book.is_known else np.nan,
        "paths": found.inner_paths,
    }


def line(book, way, seeds, chance):
    prepared, rows, started, hand_offs = prepare(book.job(way)), [], time.process_time(), 0
    for seed in range(seeds):
        problem = dataclasses.replace(prepared.problem, seed=seed)
        with computing(), tempfile.TemporaryDirectory() as folder:
            is_outside = way == "software"
            engine = outside.Answered(problem, book, folder, True) if is_outside else MemoryEngine(problem.model, seed)
            rows.append(judged(book, findings_of(dataclasses.replace(prepared, problem=problem), engine), chance))
        hand_offs = max(hand_offs, getattr(engine, "hand_offs", 0))
    found = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
    causes = np.unique(found["causes"].astype(int), return_counts=True)
    cells = [
        f"{chance:.2g}",
        f"{found['holds'].sum():.0f}",
        f"{np.expm1(np.median(found['error'])):+.0%}",
        f"{np.exp(np.median(found['width'])):.2f}",
        ", ".join(f"{count} in {runs}" for count, runs in zip(*causes, strict=True)),
        f"{np.median(found['point']):.2f}",
        f"{np.median(found['gap']):.1%}",
        f"{found['valued'].mean():.0%}",
        f"{found['named'].sum():.0f}",
        f"{found['paths'].max():,.0f}",
        hand_offs,
        f"{(time.process_time() - started) / seeds:.1f}",
    ]
    return found["holds"], [str(cell).replace("nan", "") for cell in cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("lines", nargs="?", default="")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--insurer", metavar="FILE:CLASS:AMOUNT")
    asked, lines, held = parser.parse_args(), dict(LINES), []
    if asked.insurer:
        file, name, amount = asked.insurer.rsplit(":", 2)
        lines["insurer"] = Path(file).resolve(), name, float(amount)
    print(f"{hardware()}; {asked.seeds} seeds")
    headings = ["line", "chance", "intervals that hold", "median error", "interval, times or over", "causes"]
    headings += ["point's error", "true loss off by", "valued losses that hold", "named stresses that hold"]
    table([*headings, "paths", "hand-offs", "seconds"], [])
    for label, given in lines.items():
        book = Book(*given)
        ways = [
            own for own in WAYS if re.search(asked.lines, f"{label} {own}") and (book.is_known or own != "software")
        ]
        chance = book.chance() if ways else None
        for way in ways:
            holding, cells = line(book, way, asked.seeds, chance)
            held += holding.tolist()
            print("| " + " | ".join([f"{label} {way}", *cells]) + " |", flush=True)
    report("intervals of the chance that hold, %", 100 * np.mean(held), 90)


if __name__ == "__main__":
    main()
