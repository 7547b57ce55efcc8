"""How a run scales with its workers, its paths and its blocks. Name `workers` or `blocks` to run one part."""

import sys

from harness import hardware, measured_run, report


def nested(outer, inner, **others):
    return {"name": "nested", "outer": outer, "inner": inner, "sampler": "random", **others}


def workers():
    short, long = (measured_run(nested(outer, 10_000)) for outer in (10**5, 10**6))
    for label, run in (("10^9", short), ("10^10", long)):
        print(f"{label} paths: {run.seconds:.1f} s, driver {run.driver_mb:.0f} MB, worker {run.worker_mb:.0f} MB")
    outer = round(1e6 * 30 / (long.seconds - short.seconds) * 0.9, -5)  # about a minute on one worker
    one, two = (measured_run(nested(int(outer), 10_000), workers=count) for count in (1, 2))
    assert one.result["scr"] == two.result["scr"]
    print(f"{outer * 1e4:.1e} paths: {one.seconds:.1f} s on one worker, {two.seconds:.1f} s on two")
    report("two workers against one", one.seconds / two.seconds, 1.8)


def blocks():
    start_up = measured_run(nested(1000, 10)).seconds
    costs = []
    for count in (10_000, 100_000):
        run = measured_run(nested(count, 10, block_paths=10))
        assert run.result["blocks_computed"] == count
        costs.append((run.seconds - start_up) / count)
        print(f"{count:,} blocks: {1000 * costs[-1]:.2f} ms each after start-up, driver {run.driver_mb:.0f} MB")
    report("cost of a block, 100,000 against 10,000", costs[1] / costs[0], 1.5, at_most=True)
    report("peak MB of the driver with its scheduler", run.driver_mb, 1000, at_most=True)


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ("workers", "blocks"):
        {"workers": workers, "blocks": blocks}[part]()
