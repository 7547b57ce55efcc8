"""The nested equity-linked job beside a cache-blocked NumPy version of it: speed and memory."""

import math
import time

import numpy as np
from harness import best_seconds, hardware, measured_run, report

from scrflow.pipeline import Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.models.equity_linked import EquityLinked

INNER = 10_000


def numpy_job(outer):
    """NumPy's fastest generator, one exp a path, one scenario in cache at a time, and no allocation."""
    model, rng = EquityLinked(), np.random.Generator(np.random.SFC64(1))
    state = model.outer(rng.standard_normal((2, outer)))
    k, t = model.mean_reversion, model.remaining
    b = (1 - math.exp(-k * t)) / k
    fund_deviation = model.volatility * math.sqrt(t)
    integral_deviation = model.rate_volatility / k * math.sqrt(t - 2 * b + (1 - math.exp(-2 * k * t)) / (2 * k))
    fund_mean = state["log_fund"] - fund_deviation**2 / 2
    guarantee_mean = math.log(model.guarantee) - model.long_rate * t - (state["rate"] - model.long_rate) * b
    z, values = np.empty((2, INNER)), np.empty(outer)
    fund, guarantee = z
    for i in range(outer):
        rng.standard_normal(out=z)
        fund *= fund_deviation
        fund += fund_mean[i]
        guarantee *= integral_deviation
        guarantee += guarantee_mean[i]
        np.maximum(fund, guarantee, out=fund)
        values[i] = np.exp(fund, out=fund).sum() / INNER
    return np.sort(model.loss(state, values, model.value0))[math.ceil(0.995 * outer) - 1]


def nested(outer):
    return {"name": "nested", "outer": outer, "inner": INNER, "sampler": "random"}


def main():
    print(hardware())
    prepared = prepare(Job(model={"name": "equity-linked"}, method=nested(2000)))
    (stage,) = prepared.stages
    with computing():
        ours, theirs = best_seconds(
            lambda: [compute_block(prepared.problem.model, stage, block, 1) for block in stage.blocks()],
            lambda: numpy_job(2000),
        )
    print(f"a path on one core: {ours / 2e7 * 1e9:.2f} ns, NumPy {theirs / 2e7 * 1e9:.2f} ns")
    report("paths per core against NumPy", theirs / ours, 3.5)

    small = measured_run(nested(10_000))
    start = time.perf_counter()
    scr = numpy_job(100_000)
    seconds = time.perf_counter() - start
    large = sorted((measured_run(nested(100_000)) for _ in range(3)), key=lambda run: run.seconds)[1]
    print(f"10^9 paths: {large.seconds:.2f} s (SCR {large.result['scr']:.2f}), NumPy {seconds:.2f} s (SCR {scr:.2f})")
    report("two workers, with checkpoints and start-up, against one NumPy process", seconds / large.seconds, 5)

    lsmc = measured_run({"name": "lsmc", "correct": False, "outer": 10**7, "inner": 2, "sampler": "antithetic"})
    for label, run in (("10^8 paths", small), ("10^9 paths", large), ("lsmc, 10^7 scenarios", lsmc)):
        print(f"{label}: {run.seconds:.1f} s, coordinator {run.coordinator_mb:.0f} MB, worker {run.worker_mb:.0f} MB")
        report("  peak MB of any process", max(run.coordinator_mb, run.worker_mb), 500, at_most=True)


if __name__ == "__main__":
    main()
