"""How a run scales with its workers and its blocks: python scaling.py [workers] [blocks] [feed] [--before PYTHON]

`feed` needs the Python of an environment that holds release 0.1.0.
"""

import argparse
import sys

from harness import hardware, measured_run, report


def nested(outer, inner, **others):
    return {"name": "nested", "outer": outer, "inner": inner, "sampler": "random", **others}


def workers():
    short, long = (measured_run(nested(outer, 10_000)) for outer in (10**4, 2 * 10**5))
    outer = round(1.9e5 * 30 / (long.seconds - short.seconds), -5)  # about a minute on one worker
    one, two = (measured_run(nested(int(outer), 10_000), workers=count) for count in (1, 2))
    assert one.result["scr"] == two.result["scr"]
    print(f"{outer * 1e4:.1e} paths: {one.seconds:.1f} s on one worker, {two.seconds:.1f} s on two")
    print(f"peak memory: coordinator {two.coordinator_mb:.0f} MB, worker {two.worker_mb:.0f} MB")
    report("two workers against one", one.seconds / two.seconds, 1.8)


def feed(before):
    """Blocks of ten paths, so that nearly all the time is that of handing them out and storing them."""
    rates, count = [], 5000
    adaptive = {"name": "lsmc", "correct": False, "outer": 2**15, "basis": "adaptive", "design": "space-filling"}
    for python in (before, sys.executable):
        start_up, run = (
            measured_run(nested(1000, 10), python=python),
            measured_run(nested(count, 10, block_paths=10), python=python),
        )
        rates.append(count / (run.seconds - start_up.seconds))
        each = 1000 * (run.coordinator_seconds - start_up.coordinator_seconds) / count
        fit = measured_run(adaptive, model={"name": "life-insurer"}, python=python)
        own, others = (
            fit.coordinator_seconds - start_up.coordinator_seconds,
            fit.worker_seconds - start_up.worker_seconds,
        )
        print(
            f"{rates[-1]:,.0f} blocks per second, and {each:.2f} ms of the "
            f"coordinator's for each. Adaptive lsmc: the coordinator has {own:.1f} s of the "
            f"{own + others:.1f} s after start-up."
        )
    report("blocks per second, against release 0.1.0", rates[1] / rates[0], 3)


def blocks():
    start_up = measured_run(nested(1000, 10)).seconds
    costs = []
    for count in (10_000, 100_000):
        run = measured_run(nested(count, 10, block_paths=10))
        assert run.result["blocks_computed"] == count
        costs.append((run.seconds - start_up) / count)
        print(
            f"{count:,} blocks: {1000 * costs[-1]:.2f} ms each after start-up, coordinator {run.coordinator_mb:.0f} MB"
        )
    report("cost of a block, 100,000 against 10,000", costs[1] / costs[0], 1.5, at_most=True)
    report("peak MB of the coordinator with its scheduler", run.coordinator_mb, 1000, at_most=True)


if __name__ == "__main__":
    print(hardware())
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["workers", "blocks"])
    parser.add_argument("--before")
    asked = parser.parse_args()
    for part in asked.parts:
        {"workers": workers, "blocks": blocks, "feed": lambda: feed(asked.before)}[part]()
