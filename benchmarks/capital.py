"""Capital by risk and by unit: python benchmarks/capital.py PART

coverage  How often a proxy's own intervals hold the closed forms and brute force, over --seeds
update    life-insurer after an equity fall and a rate shift, beside a fresh guided run
group     Memory of 10 units with 50 drivers on a million scenarios
speed     Capital by risk for 100 drivers, against 10
full      The standalone figures of --job, whose model has a `driver_space`, beside full valuations
"""

import argparse
import collections
import tempfile
from pathlib import Path

import numpy as np
from harness import hardware, measured_run, report, table
from scipy.stats import norm

import scrflow
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.tasks.models.life_insurer.model import DRIVERS, LifeInsurer
from scrflow.tasks.sampling.samplers import Sobol

INLINE, Z = {"kind": "inline"}, norm.ppf(0.995)
NAMES, CORRELATION = ("a", "b", "c"), np.array([[1, 0.3, 0], [0.3, 1, -0.4], [0, -0.4, 1]])
SLOPES, OTHER_SLOPES = np.array([18.0, 30.0, -12.0]), np.array([-6.0, 8.0, 25.0])
MANY_DRIVERS = """
import numpy as np

class Many:
    inner_dimension, value0 = 1, 250.0
    def __init__(self, drivers): self.outer_dimension, self.slopes = drivers, 30 / np.sqrt(1 + np.arange(drivers))
    def outer(self, z): return {f"x{i}": row for i, row in enumerate(z)}
    def inner(self, s, z):
        index = sum(slope * s[f"x{i}"] for i, slope in enumerate(self.slopes))
        return 250 - index - index**2 / 900 + (60 + index / 3) * z[0]
    def loss(self, state, value, value0): return value0 - value
"""


def market(names):
    return {name: {"base": 0.0, "distribution": "normal", "deviation": 1.0} for name in names}


MARKET = {"risk_drivers": market(NAMES), "copula": {"matrix": CORRELATION}}


def curved_parts(x):
    """Along the line from 0, a term's loss goes to its drivers in proportion to their powers."""
    a, b, c = x
    return np.array([18 * a + 3 * a * c, 30 * b + 4 * b * b + b * c * c / 3, -12 * c + 3 * a * c + 2 * b * c * c / 3])


def unit_job(folder, loss, seed, degree, names=NAMES, model=MARKET, rows=1000, noise=60.0, **tables):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-5.5, 5.5, (len(names), rows))
    columns = np.vstack([np.arange(rows), x, 250 - loss(x) + noise * generator.standard_normal(rows)])
    np.savetxt(folder / "fit.csv", columns.T, "%.12g", ",", header=",".join(["id", *names, "value"]), comments="")
    method = {"name": "lsmc", "degree": degree} | tables.pop("method", {})
    model = {"name": "external", "fitting": folder / "fit.csv", **model}
    return scrflow.Job(seed=seed, model=model, method=method, cluster=INLINE, **tables)


def in_memory(job):
    prepared = prepare(job)
    with computing():
        return findings_of(prepared, MemoryEngine(prepared.problem.model, prepared.problem.seed))


def linear_truths(parts):
    total = parts.sum(axis=0)
    deviation = np.sqrt(total @ CORRELATION @ total)
    return (
        Z * deviation,
        Z * np.sqrt(np.diag(parts @ CORRELATION @ parts.T)),
        Z * parts @ CORRELATION @ total / deviation,
    )


def curved_truths(move):
    """By brute force on 2^23 Sobol scenarios, with the SCR after the move."""
    x = np.linalg.cholesky(CORRELATION) @ Sobol(0, "truth", replicates=1).outer(3, range(2**23))
    parts = curved_parts(x)
    losses = parts.sum(axis=0)
    low, scr, high = np.quantile(losses, [0.9939, 0.995, 0.9959])
    near = parts[:, (low < losses) & (losses < high)].mean(axis=1)
    alone = [np.quantile(curved_parts(x * own[:, None]).sum(axis=0), 0.995) for own in np.eye(3)]
    moved = np.quantile(curved_parts(x + move[:, None]).sum(axis=0), 0.995) - curved_parts(move).sum()
    return (scr, alone, near * scr / near.sum()), moved


def coverage(seeds, cases):
    hits, move, size = collections.defaultdict(list), np.array([0.5, 0.7, 0.0]), {"forecast": 32_768}
    linear, group = linear_truths(np.diag(SLOPES)), linear_truths(np.array([SLOPES, 0.6 * OTHER_SLOPES]))
    curved, moved_scr = curved_truths(move) if "curved" in cases else (None, None)

    def note(case, figure, intervals, truths):
        hits[case, figure].append([low <= truth <= high for (low, high), truth in zip(intervals, truths, strict=True)])

    def note_split(case, rows, truths):
        for key, values in zip(("standalone", "contribution"), truths[1:], strict=True):
            note(case, key, [row[f"{key}_interval"] for row in rows], values)

    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(1, seeds + 1):
            (folder := Path(scratch, str(seed))).mkdir()
            if "linear" in cases:
                found = in_memory(unit_job(folder, SLOPES.dot, seed, 1, method=size, capital={"by_risk": True}))
                note_split("linear", found.risks, linear)
                note("linear", "solvency ratio", [found.solvency_ratio_interval], [250 / linear[0]])
            if "curved" in cases:
                method = size | {"what_if": {"moves": dict(zip(NAMES, move, strict=True))}}
                job = unit_job(folder, lambda x: curved_parts(x).sum(axis=0), seed, 3, method=method)
                found = in_memory(job.changed({"capital.by_risk": True}))
                note_split("curved", found.risks, curved)
                row, ratio = found.what_if[0], (250 - curved_parts(move).sum()) / moved_scr
                note(
                    "curved",
                    "SCR and ratio after a move",
                    [row["interval"], row["solvency_ratio_interval"]],
                    [moved_scr, ratio],
                )
            if "group" in cases:
                units = {"one": {"store": folder / "one"}, "two": {"store": folder / "two", "share": 0.6}}
                for i, (name, slopes) in enumerate(zip(units, (SLOPES, OTHER_SLOPES), strict=True)):
                    scrflow.run(unit_job(folder, slopes.dot, 2 * seed + i, 1, model={}), folder / name)
                found = in_memory(
                    scrflow.Job(seed=seed, model={"name": "group", "units": units, **MARKET}, method=size)
                )
                note_split("group", found.units, group)
                note("group", "SCR", [found.interval], group[:1])
    rows = [[*key, ", ".join(map(str, np.sum(found, axis=0)))] for key, found in hits.items()]
    table(["case", "figure", f"of {seeds} intervals, those that hold the truth"], rows)


def life_insurer(**tables):
    method = {"name": "lsmc", "design": "space-filling", "outer": 16_384, "inner": 32, "basis": "adaptive"}
    return scrflow.Job(
        model={"name": "life-insurer"}, method=method | tables.pop("method", {}), cluster=INLINE, **tables
    )


def update():
    """The model's paths from today ignore the drivers' bases, so the fresh run needs the move's cost apart.

    That is the full valuation at the new base less that at the old, on the same paths.
    """
    move = {"equity": 0.8, "short_rate": -0.003, "rate_level": -0.002}
    plain, close = (scrflow.run(life_insurer(method=asked)) for asked in ({}, {"what_if": {"moves": move}}))
    (row,), equity = close.what_if, DRIVERS["equity"]
    drivers = {name: {"base": value} for name, value in move.items()}
    drivers["equity"] |= {"mean": equity.mean * move["equity"], "deviation": equity.deviation * move["equity"]}
    fresh = scrflow.run(scrflow.Job(model={"name": "life-insurer", "risk_drivers": drivers}, cluster=INLINE))

    model, gaps = LifeInsurer(), []
    state = model.state_at({name: np.array([DRIVERS[name].base, value]) for name, value in move.items()})
    for number in range(16):
        Sobol(1, "move").inner(np.array([number]), 0, z := np.empty((model.inner_dimension, 1, 2**14)))
        values = model.values_at_horizon({name: entry[:, None] for name, entry in state.items()}, z.repeat(2, axis=1))[
            0
        ]
        gaps.append(np.diff(values.mean(axis=1)).item())
    gain = float(np.mean(gaps))
    rows = [
        ["the close", close.value0, close.scr, *close.interval, plain.inner_paths],
        ["the update", row["value0"], row["scr"], *row["interval"], close.inner_paths - plain.inner_paths],
        ["fresh", fresh.value0 + gain, *np.add([fresh.scr, *fresh.interval], gain), fresh.inner_paths + 2**19],
    ]
    cells = [[name, *(f"{1000 * amount:.1f}" for amount in amounts), f"{paths:,}"] for name, *amounts, paths in rows]
    table(["EUR millions", "value today", "SCR", "95% from", "to", "inner paths"], cells)
    print(f"The move's cost has a standard error of {1000 * np.std(gaps, ddof=1) / 4:.2f}.", *close.warnings, sep="\n")


def group_memory():
    """Each unit is a quadratic in 20 of the 50 drivers, which has 231 terms."""
    names, generator = [f"x{i}" for i in range(50)], np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as scratch:
        units = {f"unit{i}": {"store": f"{scratch}/{i}.zarr"} for i in range(10)}
        for i, unit in enumerate(units.values()):
            own, slopes = np.roll(names, -5 * i)[:20].tolist(), generator.normal(5, 5, 20)
            job = unit_job(Path(scratch), lambda x, a=slopes: a @ x + (a @ x) ** 2 / 900, i, 2, own, {}, 2400, 10.0)
            scrflow.run(job, unit["store"])
        model = {"name": "group", "copula.matrix": (0.2 + 0.8 * np.eye(50)).tolist()}
        model |= {f"units.{name}.store": unit["store"] for name, unit in units.items()}
        model |= {f"risk_drivers.{n}.{k}": value for n, keys in market(names).items() for k, value in keys.items()}
        run = measured_run({"forecast": 1_000_000}, model=model)
    print(f"{run.result['outer']:,} scenarios on two workers in {run.seconds:.1f} s")
    report("Largest process, MB", max(run.coordinator_mb, run.worker_mb), 1000, at_most=True)
    print(f"coordinator {run.coordinator_mb:.0f} MB, worker {run.worker_mb:.0f} MB")


def speed():
    """Whole commands with default keys, each in a process of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "many.py")).write_text(MANY_DRIVERS)
        models = [{"factory": f"{file}:Many", "drivers": count} for count in (10, 10, 100)]
        _, few, many = (measured_run({}, model=own, cluster=INLINE, capital={"by_risk": True}) for own in models)
    for count, run in ((10, few), (100, many)):
        print(f"{count} drivers: {run.coordinator_seconds:.1f} s, {run.result['inner_paths']:,} paths")
    report(
        "Processor time of 100 drivers over 10", many.coordinator_seconds / few.coordinator_seconds, 15, at_most=True
    )
    report("Memory with 100 drivers, MB", many.coordinator_mb, 1000, at_most=True)


def full_valuation(file):
    """Each risk of one driver, valued at that driver's two quantiles on many paths that are shared with the base."""
    job = scrflow.Job.from_file(file, {"cluster": INLINE})
    found, problem = in_memory(job), prepare(job).problem
    model, law, rows = problem.model, problem.drivers.stated_law, []
    for row in (row for row in found.risks if row["name"] in law.base):
        (driver,) = (driver for driver in law.drivers if driver.name == row["name"])
        state = {name: np.full(3, base) for name, base in law.base.items()}
        state[driver.name][1:], values = driver.at_score(np.array([-Z, Z])), []
        for number in range(16):
            Sobol(1, "full").inner(np.array([number]), 0, z := np.empty((model.dimension("inner"), 1, 2**11)))
            values.append(model.inner(state, z.repeat(3, axis=1), range(3), lambda: None).sum(axis=0).mean(axis=1))
        losses = np.array(values)[:, :1] - np.array(values)[:, 1:]
        worse = losses[:, losses.mean(axis=0).argmax()]
        figures = row["standalone"], *row["standalone_interval"], worse.mean(), worse.std(ddof=1) / 4
        rows.append([row["name"], *(f"{figure:.2f}" for figure in figures)])
    table(["risk", "standalone", "95% from", "to", "full valuation", "its standard error"], rows)
    print(f"SCR {found.scr:.1f} on {found.inner_paths:,} paths; the loss at the base is {found.base_loss:g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["coverage", "update", "group", "speed", "full"])
    parser.add_argument("--job", metavar="FILE")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--cases", nargs="+", default=["linear", "curved", "group"])
    asked = parser.parse_args()
    print(hardware())
    if asked.part == "coverage":
        coverage(asked.seeds, asked.cases)
    elif asked.part == "full":
        full_valuation(asked.job)
    else:
        {"update": update, "group": group_memory, "speed": speed}[asked.part]()
