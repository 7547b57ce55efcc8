"""Is every figure as true as the total? python questions.py [PATTERN] [--seeds N] [--keep FOLDER]

Puts the total, capital by risk, moves, another level and a stress to insurers whose value is known, in three ways:
`guided`, `guided` on outside software in three hand-offs, and `lsmc`. PATTERN picks lines such as "annuities lsmc".

--insurer FILE:CLASS adds a model with `law`, `risks`, `value` and module-level `MOVES` and `truth`. Its line "target"
is the total, its risks and its moves alone, on two million paths.
"""

import argparse
import collections
import dataclasses
import multiprocessing
import re
import runpy
import tempfile
import time
from pathlib import Path

import insurers
import numpy as np
import outside
from gauntlet import Bench
from harness import hardware, report, table
from scipy.special import ndtri
from scipy.stats import qmc

from scrflow.pipeline import Job
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

LEVEL, OTHER_LEVEL, BUDGET = 0.995, 0.99, 1_000_000
OWN = {
    "annuities": ("Annuities", {"rate": -0.8, "spread": 0.7}),
    "hedged guarantees": ("HedgedGuarantees", {"equity": -1.0, "volatility": 0.8}),
    "rebalancing": ("Rebalancing", {"equity": -1.0, "rate": -0.6}),
}
"""Each with the families that its two moves shift, and by how many deviations."""
WAYS = {
    "guided": {"budget": BUDGET},
    "software": {"budget": BUDGET},
    "lsmc": {"name": "lsmc", "outer": 16_384, "inner": 4, "basis": "adaptive", "max_terms": 60},
}


class Book:
    """An insurer with its questions. `model` has `outer`, `value`, `inner` and `loss`."""

    def __init__(self, name, way):
        self.is_software, self.given = way == "software", None
        if name in OWN:
            self.factory, shifts = f"{insurers.__file__}:{OWN[name][0]}", OWN[name][1]
            self.model = model = getattr(insurers, OWN[name][0])()
            self.risks = {own: [f"{own}{i}" for i in range(count)] for own, (count, _) in model.families.items()}
            self.moves = [dict.fromkeys(self.risks[own], shift) for own, shift in shifts.items()]
            self.base, self.drivers, self.keys = model.base, *self._own_law()
        else:
            self.factory, self.given = name, runpy.run_path(name.rsplit(":", 1)[0])
            self.model = model = self.given[name.rsplit(":", 1)[1]]()
            self.risks, self.moves, self.base = model.risks, list(self.given["MOVES"]), model.law.base
            self.drivers, self.keys = model.law.risk_drivers, {"copula": model.law.copula}
        self.dimension, self.stress = model.inner_dimension, self.moves[0] | self.moves[1]

    def _own_law(self):
        """For outside software: normal drivers with the same correlations."""
        families = self.model.families
        loadings = np.array(
            [
                [market, *0.45 * (np.array(list(families)) == own)]
                for own, (n, market) in families.items()
                for _ in range(n)
            ]
        )
        matrix = loadings @ loadings.T
        np.fill_diagonal(matrix, 1)
        return dict.fromkeys(self.model.names, outside.STANDARD), {"copula": {"matrix": matrix.tolist()}}

    def paths(self, x, z):
        return self.model.inner(dict(zip(self.drivers, x, strict=True)), z)

    def job(self, way):
        what_if, capital = {"moves": self.moves}, {"risks": self.risks}
        if way != "target":
            what_if, capital = what_if | {"levels": [OTHER_LEVEL]}, capital | {"stresses": {"both": self.stress}}
        software = {"name": "external", "exchange": "unused", "risk_drivers": self.drivers, **self.keys}
        method = WAYS.get(way, {"budget": 2 * BUDGET}) | {"what_if": what_if, "block_paths": 2**22}
        return Job(model=software if self.is_software else {"factory": self.factory}, method=method, capital=capital)

    def loss(self, x):
        if self.is_software or self.given:
            return self.model.value(self.base) - self.model.value(x)
        return self.model.loss(x, self.model.value(x), self.model.true_value0())

    def _by_brute_force(self, outer, dimension):
        """Exact values on four million Sobol points. A contribution is the mean over those nearest to the SCR."""
        sobol, at_base, found, worst = qmc.Sobol(dimension, seed=0), self.loss(self.base), [], []
        for _ in range(2**7):
            x = outer(ndtri(sobol.random(2**15).T.clip(1e-16)))
            losses = [
                self.loss(x),
                *(self.loss(self.base | {n: x[n] for n in own}) - at_base for own in self.risks.values()),
            ]
            for move in self.moves:
                past = self.loss(self.base | move) - at_base
                losses.append(self.loss(x | {n: x[n] + shift for n, shift in move.items()}) - past)
            found.append(np.sort(losses)[:, -1000:])
            rows = np.argsort(losses[0])[-400:]
            worst.append([losses[0][rows], *(x[name][rows] for name in self.base)])
        found, worst = -np.sort(-np.hstack(found)), np.hstack(worst)
        rank, other = (round((1 - level) * 2**22) for level in (LEVEL, OTHER_LEVEL))
        scr, *rest = found[:, rank]
        near = dict(zip(self.base, worst[1:, np.argsort(-worst[0])[rank // 2 : rank * 17 // 10]], strict=True))
        parts = np.zeros(len(self.risks))
        for share in (np.arange(32) + 0.5) / 32:
            point = {name: share * x for name, x in near.items()}
            further = (point | {name: point[name] + 1e-6 * near[name] for name in own} for own in self.risks.values())
            parts += [np.mean(self.loss(own) - self.loss(point)) for own in further]
        alone, moved = rest[: len(parts)], rest[len(parts) :]
        return scr, alone, parts * (scr - at_base) / parts.sum(), moved, found[0, other]

    def truth(self):
        """By kind of figure."""
        if self.given:
            true = self.given["truth"](scenarios=2**23)
            other = self.given["truth"](moves=(), risks={}, level=OTHER_LEVEL, scenarios=2**22)["scr"]
            splits = (list(true[key].values()) for key in ("standalone", "contribution"))
            found = true["scr"], *splits, [own["scr"] for own in true["moves"]], other
        elif self.is_software:
            law = prepare(self.job("software")).problem.drivers.law
            found = self._by_brute_force(law.real_world, law.dimension)
        else:
            found = self._by_brute_force(self.model.outer, self.model.outer_dimension)
        (scr, alone, parts, moved, other), at_base = found, float(self.loss(self.base))
        return {
            "SCR": [scr],
            "standalone": list(alone),
            "contribution": list(parts),
            "diversification": [sum(alone) + at_base - scr],
            "move": list(moved),
            "level": [other],
            "stress": [float(self.loss(self.base | self.stress)) - at_base],
        }


def figures_of(found):
    """By kind: each figure with its interval."""
    changed = collections.defaultdict(list)
    for row in found.what_if:
        changed["level" if row["move"] is None else "move"].append([row["scr"], *row["interval"]])
    return {
        "SCR": [[found.scr, *found.interval]],
        **{key: [[row[key], *row[f"{key}_interval"]] for row in found.risks] for key in ("standalone", "contribution")},
        "diversification": [[found.diversification, *found.diversification_interval]],
        **changed,
        **({"stress": [[row["loss"], *row["loss_interval"]] for row in found.stresses]} if found.stresses else {}),
    }


def runs(name, way, seeds):
    book, rows = Book(name, way), []
    prepared = prepare(book.job(way))
    for seed in seeds:
        problem, started = dataclasses.replace(prepared.problem, seed=seed), time.process_time()
        with computing(), tempfile.TemporaryDirectory() as folder:
            engine = (
                outside.Answered(problem, book, folder, True) if book.is_software else MemoryEngine(problem.model, seed)
            )
            found = findings_of(dataclasses.replace(prepared, problem=problem), engine)
        work = (
            found.inner_paths,
            getattr(engine, "hand_offs", 0),
            getattr(engine, "checks", 0),
            time.process_time() - started,
        )
        rows.append({"figures": figures_of(found), "work": work, "warnings": found.warnings})
    return rows


def score(bench, name, way, seeds):
    label = f"{name.rsplit(':', 1)[-1]} {way}"
    truth = bench.kept(
        f"truth {label if way == 'software' and name in OWN else label.removesuffix(way)}",
        lambda _: Book(name, way).truth(),
    )

    def more(rows):
        rest = range(len(rows or []), seeds)
        parts = bench.pool.starmap(runs, [(name, way, rest[i : i + 5]) for i in range(0, len(rest), 5)], 1)
        return [*(rows or []), *(row for part in parts for row in part)]

    rows, scr, lines = bench.kept(label, more, lambda rows: len(rows) >= seeds)[:seeds], truth["SCR"][0], {}
    for kind in rows[0]["figures"]:
        gaps = np.array([row["figures"][kind] for row in rows]) - np.array(truth[kind])[:, None]
        errors, low, high = np.moveaxis(100 * gaps / scr, 2, 0)
        covered = 100 * np.mean((low <= 1e-9) & (high >= -1e-9))
        bias, rmse = np.abs(errors.mean(axis=0)).max(), np.sqrt(np.mean(errors**2, axis=0)).max()
        lines[kind] = covered, bias, rmse, np.median(high - low, axis=0).max() / 2
    paths, hand_offs, checks, seconds = np.array([row["work"] for row in rows]).T
    print(
        f"\n{label}: {len(rows)} seeds, at most {paths.max():,.0f} paths and {hand_offs.max():.0f} hand-offs; "
        f"{np.count_nonzero(checks)} runs asked to check answers; {sum(bool(row['warnings']) for row in rows)} warned; "
        f"{np.median(seconds):.1f} s each"
    )
    headings = ["figure", "intervals that hold, %", "largest bias, % of SCR", "largest RMSE", "widest half-width"]
    table(headings, [[kind, f"{covered:.0f}", *(f"{n:.2f}" for n in rest)] for kind, (covered, *rest) in lines.items()])
    covered, bias, rmse, _ = np.array(list(lines.values())).T
    report("least coverage, %", covered.min(), 90)
    if way != "lsmc":  # its SCR is the proxy's own, and its contributions sum to that
        report("largest bias, % of the SCR", bias.max(), 1, at_most=True)
    if way == "target":
        report("largest RMSE, % of the SCR", rmse.max(), 1, at_most=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("lines", nargs="?", default="")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    parser.add_argument("--insurer", metavar="FILE:CLASS")
    asked = parser.parse_args()
    if asked.keep:
        asked.keep.mkdir(parents=True, exist_ok=True)
    lines = [(asked.insurer, way) for way in ("target", *WAYS)] if asked.insurer else []
    print(hardware())
    with multiprocessing.get_context("spawn").Pool(asked.workers) as pool:
        for name, way in [*lines, *((name, way) for name in OWN for way in WAYS)]:
            if re.search(asked.lines, f"{name} {way}"):
                score(Bench(pool, asked.keep), name, way, asked.seeds)


if __name__ == "__main__":
    main()
