"""Coverage and error of `guided` on outside software: python benchmarks/outside.py [ENGINE ...] [--seeds FIRST STOP]

The engines answer the run's own requests, in this process and with no store. `--set KEY=VALUE` changes the job.
"""

import argparse
import dataclasses
import sys
import tempfile
from pathlib import Path
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.pipeline import InputError, Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.outside.review import Review
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.schema.job_file import parse_settings
from scrflow.storage.store.files import open_files
from scrflow.storage.store.requests import Answer, Ledger, Request
from scrflow.tasks.outside.answers import Answers, Waiting
from scrflow.tasks.outside.rows import is_requested

STANDARD = {"base": 0.0, "distribution": "normal", "deviation": 1.0}
TRUTH_SCENARIOS = 2**23


class Guarantee:
    """A ten-year guarantee with fees, and a kink at a 28% fall in equity. A path's deviation is about the SCR."""

    budget = 100_000
    keys: ClassVar = {"copula": {"pairs": [["rate", "equity", 0.25]]}}
    drivers: ClassVar = {
        "rate": {"base": 0.02, "distribution": "normal", "deviation": 0.006},
        "equity": {"base": 1.0, "distribution": "lognormal", "mean": 1.06, "deviation": 0.18},
        "lapse": {"base": 1.0, "distribution": "lognormal", "deviation": 0.18},
    }

    def _value(self, x, put):
        staying = np.exp(-0.36 * x[2])
        fees = 100 * x[1] * (1 - staying) / (0.36 * x[2])
        return 300 + fees - 1000 * staying * put - 600 * np.maximum(0.72 - x[1], 0)

    def exact(self, x):
        strike = np.exp(-9 * x[0])
        d = np.log(strike / x[1]) / 0.54 + 0.27
        return self._value(x, strike * ndtr(d) - x[1] * ndtr(d - 0.54))

    def paths(self, x, z):
        return self._value(x, np.maximum(np.exp(-9 * x[0]) - x[1] * np.exp(0.54 * z - 0.54**2 / 2), 0))


class Jump:
    """15 drivers. One of them, with no other effect, sets off a default in 0.2% of the scenarios."""

    budget, keys, drivers = 100_000, {}, {f"x{i}": STANDARD for i in range(15)}

    def _is_hit(self, x):
        return x[14] > 2.878

    def exact(self, x):
        market = np.tensordot(0.75 ** np.arange(14), x[:14], 1) / 1.5
        return 500 + 30 * market - 3 * market**2 + 4 * x[1] * x[2] - 250 * self._is_hit(x)

    def paths(self, x, z):
        return self.exact(x) + 60 * (np.exp(0.5 * z - 0.125) - 1) / 0.533


class JointJump(Jump):
    """The default needs two drivers at once, so that no step in one driver can stand for it."""

    def _is_hit(self, x):
        return (x[13] > 1.7) & (x[14] < -1.7)


class Deterministic:
    """Six drivers with fat joint tails, a guarantee's kink, and mass lapse once rates pass a threshold."""

    budget = 2000
    keys: ClassVar = {
        "deterministic": True,
        "copula": {"kind": "t", "degrees_of_freedom": 6, "pairs": [["x0", "x1", 0.4]]},
    }
    drivers: ClassVar = {f"x{i}": STANDARD for i in range(6)}

    def exact(self, x):
        assets = 100 * np.exp(0.2 * x[0]) + 8 * x[1] - 6 * np.abs(x[2]) + 5 * x[3] + 2 * x[4] * x[0]
        return assets - 1.5 * np.maximum(80 - assets, 0) - 25 * np.maximum(x[5] - 1.5, 0) * (1 + 0.2 * x[3])

    def paths(self, x, z):
        return self.exact(x)


class DeterministicJump(JointJump):
    budget, keys = 2000, {"deterministic": True}

    def paths(self, x, z):
        return self.exact(x)


class LargeJump(Jump):
    """The default costs 30 SCRs, in 0.1% of the scenarios."""

    def exact(self, x):
        return super().exact(x) + 250 * self._is_hit(x) - 3000 * (x[14] > 3.09)


class DeterministicLargeJump(Deterministic):
    """A rare loss of over 20 SCRs, when two drivers are far out at once."""

    def exact(self, x):
        return super().exact(x) - 3500 * ((x[4] > 1.9) & (x[2] < -1.9))


class RarePath(Guarantee):
    """One inner path in 4,000 costs 30 SCRs, whatever the scenario."""

    def exact(self, x):
        return super().exact(x) - 5000 * ndtr(-3.48)

    def paths(self, x, z):
        return super().paths(x, z) - 5000 * (z > 3.48)


ENGINES = {
    "guarantee": Guarantee(),
    "jump": Jump(),
    "deterministic": Deterministic(),
    "joint-jump": JointJump(),
    "deterministic-jump": DeterministicJump(),
    "large-jump": LargeJump(),
    "deterministic-large-jump": DeterministicLargeJump(),
    "rare-path": RarePath(),
}


def normals(seeds, paths, dimension=1):
    """(dimension, path): each row's, from its seed alone, by a 64-bit mix of the seed and the normal's number."""
    numbers = np.arange(paths.sum()) - np.repeat(np.cumsum(paths) - paths, paths)
    bits = (np.repeat(seeds, paths) << 32 | numbers * dimension + np.arange(dimension)[:, None]).astype(np.uint64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)) * 2:
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(multiplier)
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


def answer(engine, inputs, paths, seeds):
    """The mean of each row's paths. An engine with a `dimension` takes that many normals for a path."""
    rows, z = np.repeat(np.arange(len(paths)), paths), normals(seeds, paths, getattr(engine, "dimension", 1))
    return np.bincount(rows, engine.paths(inputs[rows].T, z if len(z) > 1 else z[0])) / paths


class Answered(MemoryEngine):
    """As the runner with its desk: the stages that wait for answers are asked for together, and answers are checked."""

    def __init__(self, problem, engine, folder, obeys_seed):
        super().__init__(problem.model, problem.seed)
        self._engine, self._answers, self._drivers = engine, Answers(), problem.drivers.names
        self._waiting = Waiting(problem.model, problem.valuer.software, problem.seed, self._answers, self._keep)
        self._ledger, self._obeys_seed = Ledger(open_files(folder)), obeys_seed
        self._review = Review(self._ledger, problem)
        self.hand_offs = self.checks = self.paths = 0

    def _keep(self, stage, block, values):
        self._blocks[stage.name][block] = values

    def _answer(self, request, why=None):
        rows = request.rows
        seeds = (
            rows.seeds if self._obeys_seed else np.random.default_rng(rows.seeds[-64:]).integers(2**31, size=len(rows))
        )
        self.paths, self.checks = self.paths + int(rows.paths.sum()), self.checks + bool(why)
        self._ledger.put_request(request)
        self._ledger.put_answer(Answer(request, answer(self._engine, rows.inputs, rows.paths, seeds)[:, None], "", b""))

    def _ask(self, rows):
        self.hand_offs += 1
        request = Request("run", self.hand_offs, 0, self._drivers, rows.mixed(), is_mixed=True)
        (request,) = self._review.with_repeats([request])
        self._answer(request)
        self._review.catch_up(self._answer)
        assert not any(found.replaces for found in self._ledger.answers), "A true value was replaced."
        self._answers.add(request.own_rows, self._ledger.columns(request)[: request.own])

    def simulate(self, stage):
        if not is_requested(stage):
            super().simulate(stage)
        elif stage.name not in self._stages:
            self._stages[stage.name], self._blocks[stage.name] = stage, {}
            self._waiting.add(stage, list(stage.blocks()))

    def reduce(self, stage, statistic):
        self._waiting.settle(stage.name, self._ask)
        return super().reduce(stage, statistic)


def true_scr(engine, model, value0):
    rng, losses = np.random.default_rng(0), []
    for _ in range(TRUTH_SCENARIOS // 2**17):
        state = model.outer(rng.standard_normal((model.dimension("outer"), 2**17)), range(2**17))
        losses.append(np.sort(value0 - engine.exact(np.array(list(state.values()))))[-2000:])
    return np.sort(np.concatenate(losses))[-round(0.005 * TRUTH_SCENARIOS)]


def write_fitting(engine, ranges, path, seed):
    """As an insurer has them: 25,000 scenarios spread over the ranges, with two paths each."""
    count = 1000 if engine.keys.get("deterministic") else 25_000
    inputs = np.random.default_rng(seed).uniform(*np.array(list(ranges.values())).T, (count, len(ranges)))
    values = answer(engine, inputs, np.full(count, 2), seed * count + np.arange(count))
    table = np.column_stack([np.arange(count), inputs, values])
    np.savetxt(path, table, "%.8g", ",", header=",".join(["id", *ranges, "value"]), comments="")


def runs(engine, seeds, changes, from_files=False, obeys_seed=True, truth=None):
    """The true SCR, and by seed: the SCR, its interval, the hand-offs, the checks, the paths and whether it was met."""
    value0 = float(engine.exact(np.array([driver["base"] for driver in engine.drivers.values()])))
    model = {"name": "external", "exchange": "unused", "value0": value0, "risk_drivers": engine.drivers} | engine.keys
    job = Job(model=model, method={"budget": engine.budget}).changed(changes)
    prepared, found = prepare(job), []
    truth = truth or true_scr(engine, prepared.problem.model, value0)
    for seed in seeds:
        if from_files:
            with tempfile.TemporaryDirectory() as folder:
                write_fitting(
                    engine, prepared.problem.drivers.requested.known_ranges, path := Path(folder, "fit.csv"), seed
                )
                prepared = prepare(job.changed({"model.fitting": str(path)}))
        problem = dataclasses.replace(prepared.problem, seed=seed)
        try:
            with computing(), tempfile.TemporaryDirectory() as folder:
                result = job._method.estimate(problem, asked := Answered(problem, engine, folder, obeys_seed)).findings
        except InputError as error:
            print(f"seed {seed}: {error}", file=sys.stderr)
            continue
        assert result.inner_paths <= min(asked.paths, job._method.budget or 10**6)
        counts = asked.hand_offs, asked.checks, asked.paths, bool(result.tolerance_met)
        found.append([result.scr, *result.interval, *counts])
    return truth, np.array(found).T


def measure(name, seeds, changes, from_files, obeys_seed):
    truth, (scr, low, high, hand_offs, checks, paths, met) = runs(ENGINES[name], seeds, changes, from_files, obeys_seed)
    print(
        f"{name}: SCR {truth:.2f}; {np.count_nonzero((low <= truth) & (truth <= high))} of {len(scr)} intervals hold it"
        f" ({np.count_nonzero(high < truth)} too low); bias {np.mean(scr) / truth - 1:+.2%}, RMSE "
        f"{np.sqrt(np.mean((scr / truth - 1) ** 2)):.2%}, half-width {np.median(high - low) / 2 / truth:.2%}; "
        f"at most {paths.max():,.0f} paths in {hand_offs.max():.0f} hand-offs; {len(scr)} of {len(seeds)} runs finish "
        f"unaided, {np.count_nonzero(checks)} after at most {checks.max():.0f} request(s) to check"
        + f"; tolerance met in {met.sum():.0f}"
        * ("method.tolerance" in changes)
    )
    sys.stdout.flush()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engines", nargs="*", default=list(ENGINES))
    parser.add_argument("--seeds", nargs=2, type=int, default=[1, 201])
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--no-value0", action="store_true", help="Request today's value too.")
    parser.add_argument("--fitting", action="store_true", help="Start from fitting files.")
    parser.add_argument("--other-paths", action="store_true", help="A seed gives other paths each time.")
    options = parser.parse_args()
    for name in options.engines:
        changes = parse_settings(options.set) | ({"model.value0": None} if options.no_value0 else {})
        measure(name, range(*options.seeds), changes, options.fitting, not options.other_paths)
