"""Every line of docs/performance.md's table, side by side in one run. Name parts to run only those.

`kernels` takes about half a minute. The part `lifelib` needs `pip install lifelib modelx openpyxl`, and `compilers`
includes JAX if it is installed.
"""

import contextlib
import functools
import importlib.util
import math
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import twins
from harness import best_seconds, hardware, measured_run, report, table
from scipy.special import ndtri
from scipy.stats import qmc

from scrflow.pipeline import Job, run, study
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.blocks.paths import tile_paths
from scrflow.tasks.models.equity_linked import EquityLinked
from scrflow.tasks.sampling.samplers import Random, Sobol

ONE = np.zeros(1, np.int64)
INLINE = {"kind": "inline"}
TWIN_SHARE = 4  # a twin gets a quarter of the paths, so that both sides run about as long between disturbances


def nested(outer, inner=10_000):
    return {"name": "nested", "outer": outer, "inner": inner, "sampler": "random"}


def repeated(function, times=100):
    return lambda: [function() for _ in range(times)]


def normals():
    z = np.empty((16, 1, 2048))
    kinds = (np.random.SFC64, np.random.PCG64, np.random.PCG64DXSM, np.random.Philox, np.random.MT19937)
    rivals = [functools.partial(np.random.Generator(kind(1)).standard_normal, out=z) for kind in kinds]
    ours, *theirs = best_seconds(*map(repeated, [functools.partial(Random(1, "a").inner, ONE, 0, z), *rivals]))
    print(f"a normal: {ours / z.size * 1e7:.2f} ns, NumPy's fastest {min(theirs) / z.size * 1e7:.2f} ns")
    report("normals", min(theirs) / ours, 6)
    engine, sampler = qmc.Sobol(16, seed=1), Sobol(1, "a")
    ours, theirs = best_seconds(
        repeated(lambda: sampler.inner(ONE, 0, z)), repeated(lambda: ndtri(engine.random(2048)))
    )
    print(f"a Sobol normal: {ours / z.size * 1e7:.2f} ns, SciPy {theirs / z.size * 1e7:.2f} ns")
    report("Sobol normals", theirs / ours, 4)


def _blocks(table_, paths):
    """The model, and what computes its paths as a worker does, with the normals, checks and sums."""
    from_today = table_["name"] in ("participating", "savings")
    method = {"name": "mean", "samples": paths, "replicates": 1, "projection": False, "sampler": "random"}
    method = method if from_today else nested(32, paths // 32)
    prepared = prepare(Job(model=table_, method=method | {"block_paths": paths}, risk={"level": 0.5}))
    model, stage = prepared.problem.model, prepared.stages[0]
    dimension = model.dimension("today" if from_today else "inner")
    return model.implementation, dimension, lambda: [compute_block(model, stage, block, 1) for block in stage.blocks()]


def _at_its_best_tile(twin, model, paths, tiles):
    """A function that values a share of the paths, or one tile if that is more, and the number that it values."""
    generator, tiles = np.random.Generator(np.random.SFC64(1)), [t for t in tiles if paths // 2048 <= t <= paths]
    counts = [max(paths // TWIN_SHARE, tile) for tile in tiles]
    trials = [repeated(twin(model, generator, tile), count // tile) for tile, count in zip(tiles, counts, strict=True)]
    best = np.argmin(np.divide(best_seconds(*trials, repeats=3), counts))
    return trials[best], counts[best]


def _kernel_times(table_, paths):
    """Ours, its normals alone, and the twin, in ns per path."""
    model, dimension, blocks = _blocks(table_, paths)
    z, twin = np.empty((dimension, 1, tile_paths(dimension + 1))), getattr(twins, table_["name"].replace("-", "_"))
    floor = repeated(functools.partial(Random(1, "a").inner, ONE, 0, z), paths // z.shape[2])
    theirs, count = _at_its_best_tile(twin, model, paths, (512, 2048, 8192, 32768))
    return np.divide(best_seconds(blocks, floor, theirs, repeats=12), [paths, paths, count]) * 1e9


def kernels():
    models = [({"name": name}, 2**22) for name in ("equity-linked", "put", "quadratic")]
    models += [({"name": "participating", "setup": setup}, 2**15) for setup in (5, 11)]
    models += [({"name": "savings"}, 2**16), ({"name": "life-insurer"}, 2**16), ({"name": "portfolio"}, 2**12)]
    with computing():
        times = {" ".join(map(str, table_.values())): _kernel_times(table_, paths) for table_, paths in models}
    rows = [
        [name, f"{ours:,.1f}", f"{twin:,.1f}", f"{twin / ours:.1f}", f"{ours / floor:.1f}"]
        for name, (ours, floor, twin) in times.items()
    ]
    table(["model", "ns per path", "NumPy twin", "ratio", "over its normals alone"], rows)
    for name, (ours, _, twin) in times.items():
        report(f"{name} against its twin", twin / ours, 5)
    ours, floor, twin = times["portfolio"]
    report("portfolio against its twin", twin / ours, 7)
    report("portfolio over its normals alone", ours / floor, 7, at_most=True)


def compilers():
    """All in double precision. JAX would use every core, so this part holds the process to one where it can."""
    paths, process = 2**22, psutil.Process()
    rivals = {"NumPy": twins.equity_linked, "a plain numba loop": twins.equity_linked_loop}
    if importlib.util.find_spec("jax"):
        rivals["JAX"] = twins.equity_linked_jax
    with computing(), contextlib.ExitStack() as stack:
        if hasattr(process, "cpu_affinity"):
            stack.callback(process.cpu_affinity, process.cpu_affinity())
            process.cpu_affinity(process.cpu_affinity()[:1])
        model, _, blocks = _blocks({"name": "equity-linked"}, paths)
        exact = model.exact({"log_fund": np.log([model.fund]), "rate": np.array([model.rate])})[0]
        for name, twin in rivals.items():
            mean = twin(model, np.random.default_rng(1), 2**20)() / 2**20
            assert abs(mean / exact - 1) < 0.005, (name, mean, exact)  # five standard errors
        tuned = [_at_its_best_tile(twin, model, paths, (2**13, 2**15, 2**18)) for twin in rivals.values()]
        functions, counts = zip((blocks, paths), *tuned, strict=True)
        nanoseconds = np.divide(best_seconds(*functions, repeats=12), counts) * 1e9
    times, ours = dict(zip(["scrflow", *rivals], nanoseconds, strict=True)), nanoseconds[0]
    table(["equity-linked in", "ns per path", "ratio"], [[k, f"{t:.1f}", f"{t / ours:.1f}"] for k, t in times.items()])


def dask_array_job(outer, inner):
    """Chunks of 8 MB on two threads, with nothing stored."""
    import dask.array

    model = EquityLinked()
    state = model.outer(np.random.default_rng(1).standard_normal((2, outer)))
    k, t = model.mean_reversion, model.remaining
    b = (1 - math.exp(-k * t)) / k
    spread = model.rate_volatility / k * math.sqrt(t - 2 * b + (1 - math.exp(-2 * k * t)) / (2 * k))
    log_fund, rate = (dask.array.from_array(entry[:, None], chunks=100) for entry in state.values())
    generator = dask.array.random.default_rng(1)
    first, second = (generator.standard_normal((outer, inner), chunks=(100, inner)) for _ in range(2))
    fund = log_fund - model.volatility**2 * t / 2 + model.volatility * math.sqrt(t) * first
    guarantee = math.log(model.guarantee) - model.long_rate * t - (rate - model.long_rate) * b + spread * second
    values = dask.array.exp(dask.array.maximum(fund, guarantee)).mean(axis=1).compute(num_workers=2)
    return np.quantile(model.loss(state, values, model.value0), 0.995)


def dask_array():
    ours, start = measured_run(nested(10**6)), time.perf_counter()
    scr = dask_array_job(10**6, 10_000)
    theirs = time.perf_counter() - start
    print(f"10^10 paths: {ours.seconds:.1f} s (SCR {ours.result['scr']:.2f}), dask.array {theirs:.1f} s ({scr:.2f})")
    print(f"  coordinator {ours.coordinator_mb:.0f} MB, worker {ours.worker_mb:.0f} MB")
    report("against dask.array", theirs / ours.seconds, 5)


def _bare_half(outer, half):
    prepared = prepare(Job(model={"name": "equity-linked"}, method=nested(outer)))
    (stage,) = prepared.stages
    with computing():
        compute_block(prepared.problem.model, stage, next(stage.blocks()), 1)
        start = time.perf_counter()
        for block in list(stage.blocks())[half::2]:
            compute_block(prepared.problem.model, stage, block, 1)
    return time.perf_counter() - start


def overhead():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        outer = int(round(6e6 / max(pool.starmap(_bare_half, [(10**5, 0), (10**5, 1)])), -5))
        bare = np.mean(pool.starmap(_bare_half, [(outer, 0), (outer, 1)]))
    whole = measured_run(nested(outer)).seconds
    print(f"{outer * 1e4:.1e} paths: {whole:.1f} s end to end, {bare:.1f} s in bare kernels on two cores")
    report("per cent slower than the bare kernels", 100 * (whole / bare - 1), 10, at_most=True)


def lifelib():
    import lifelib as library
    import modelx

    projection = modelx.read_model(Path(library.__file__).parent / "libraries/savings/CashValue_ME_EX1").Projection
    contract = {"fund": 45e6, "guarantee": 50e6, "maturity": 10, "volatility": 0.03, "steps_per_year": 12}
    market = {"rate": 0.02, "long_rate": 0.02, "rate_volatility": 0}
    method = {"name": "mean", "samples": 10_000, "sampler": "random"}
    job, found = Job(model={"name": "equity-linked", **contract, **market}, method=method, cluster=INLINE), {}

    def theirs():
        projection.clear_all()
        found["lifelib"] = projection.pv_claims_over_av("MATURITY").mean()

    times = best_seconds(lambda: found.update(result=run(job)), theirs, repeats=4)
    result = found["result"]
    print(
        f"guarantee: exactly {result.exact_mean - 45e6:,.0f}; {result.mean - 45e6:,.0f} in {times[0]:.4f} s,", end=" "
    )
    print(f"lifelib {found['lifelib']:,.0f} in {times[1]:.2f} s")
    report("against lifelib", times[1] / times[0], 50)


def published_lsmc(outer, seed):
    """Independent scenarios, one antithetic pair, ten monomials, and the normal equations."""
    model, generator = EquityLinked(), np.random.Generator(np.random.SFC64(seed))
    state = model.outer(generator.standard_normal((2, outer)))
    k, t = model.mean_reversion, model.remaining
    b = (1 - math.exp(-k * t)) / k
    spread = model.rate_volatility / k * math.sqrt(t - 2 * b + (1 - math.exp(-2 * k * t)) / (2 * k))
    shocks = generator.standard_normal((2, outer)) * [[model.volatility * math.sqrt(t)], [spread]]
    fund = state["log_fund"] - model.volatility**2 * t / 2
    guarantee = math.log(model.guarantee) - model.long_rate * t - (state["rate"] - model.long_rate) * b
    values = sum(np.exp(np.maximum(fund + sign * shocks[0], guarantee + sign * shocks[1])) for sign in (1, -1)) / 2
    x, y = (np.polynomial.polynomial.polyvander((v - v.mean()) / v.std(), 3).T for v in state.values())
    design = np.array([x[i] * y[j] for i in range(4) for j in range(4 - i)])
    fitted = np.linalg.solve(design @ design.T, design @ values) @ design
    return np.quantile(model.loss(state, fitted, model.value0), 0.995)


def accuracy():
    """The rival's time grows as 1 / error^2. Its own bias is left out, which is in its favour."""
    exact, start = EquityLinked().exact_risk(0.995)[0], time.perf_counter()
    with computing():
        spread = np.std([published_lsmc(250_000, seed) for seed in range(100)], ddof=1) / exact
    theirs = (time.perf_counter() - start) / 100 * (spread / 0.001) ** 2
    job = Job(model={"name": "equity-linked"}, method={"budget": 600_000}, cluster=INLINE)
    (row,) = study(job, 60).rows
    assert row["rmse"] / exact <= 0.001, row
    (ours,) = best_seconds(lambda: run(job))
    command = min(measured_run({"budget": 600_000}, cluster=INLINE).seconds for _ in range(3))
    print(f"guided: RMSE {row['rmse'] / exact:.3%} in {ours:.3f} s, or {command:.2f} s as a command.", end=" ")
    print(f"LSMC: {spread:.2%} at 250,000 scenarios, so {theirs:.0f} s for 0.1%")
    report("time to 0.1%, both in a running Python", theirs / ours, 30)


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        before = dict(os.environ)
        os.environ["XDG_CACHE_HOME"] = cache
        times = [measured_run(method).seconds for method in (nested(1000, 10), {}) for _ in range(3)]
        os.environ.clear()
        os.environ.update(before)
    print(f"a tiny nested job: {times[0]:.1f} s cold; then the default guided job: {times[3]:.1f} s cold")
    report("seconds warm, nested", min(times[1:3]), 3, at_most=True)
    report("seconds warm, guided", min(times[4:]), 3, at_most=True)


MANY_DRIVERS = """
import numpy as np

class Linear:
    inner_dimension, value0 = 1, 0.0
    def __init__(self, drivers): self.outer_dimension = drivers
    def outer(self, z): return {f"x{i}": row for i, row in enumerate(z)}
    def inner(self, state, z): return sum(state.values()) + z[0]
    def loss(self, state, value, value0): return value - value0
"""


def tenfold():
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "linear.py").write_text(MANY_DRIVERS)

        def policies(count):
            rows = (
                f"unit-linked,{55 + i % 11},{'mf'[i % 2]},{10 + i % 5 * 5},{50 + 100 * i / count}" for i in range(count)
            )
            (Path(folder) / "policies.csv").write_text("\n".join(["type,age,sex,term,guarantee", *rows]))
            return measured_run(nested(1000, 200), model={"name": "portfolio", "policies": f"{folder}/policies.csv"})

        def drivers(count):
            model = {"factory": f"{folder}/linear.py:Linear", "drivers": count}
            return measured_run({"name": "lsmc", "correct": False, "outer": 2**18, "degree": 1}, model=model)

        rows = []
        for name, usual, measure in (
            ("scenarios", 20_000, lambda n: measured_run(nested(n))),
            ("inner paths", 10_000, lambda n: measured_run(nested(20_000, n))),
            ("policies", 10_000, policies),
            ("drivers", 10, drivers),
        ):
            runs = [measure(size) for size in (usual, usual, 10 * usual)][1:]  # the first may have to compile
            rows.append(
                [name, f"{usual:,}", *(f"{r.seconds:.1f} s, {max(r.coordinator_mb, r.worker_mb):.0f} MB" for r in runs)]
            )
    table(["size in", "usual", "at the usual size", "at ten times"], rows)


PARTS = (normals, kernels, compilers, dask_array, overhead, lifelib, accuracy, start_up, tenfold)

if __name__ == "__main__":
    print(hardware())
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
