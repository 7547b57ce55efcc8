"""How busy a run keeps a large cluster: python filling.py SLOTS [METHOD...]

The cluster is a simulation. Its slots are threads on real dask workers, and the model sleeps in place of computing.
Busy means asleep on a path that the result counts, and the time is that of the whole `run`, first trials included.
"""

import sys
import tempfile
import time
from pathlib import Path

from distributed import Client, LocalCluster
from harness import hardware, report

from scrflow import Job, run

PATH_SECONDS, PATHS_PER_SLOT = 0.02, 500_000 / 256
MODEL = f"""
import time
import numpy as np

class Sleeper:
    outer_dimension = inner_dimension = 1
    value0, thread_safe = 9.0, True

    def outer(self, z):
        return {{"fund": 100 * np.exp(0.03 + 0.2 * z[0])}}

    def inner(self, state, z):
        time.sleep({PATH_SECONDS} * z[0].size)
        return np.maximum(100 - state["fund"] * np.exp(0.3 * z[0] - 0.045), 0)

    def loss(self, state, value, value0):
        return value - value0
"""


def methods(paths):
    return {
        "nested": {"outer": paths // 100, "inner": 100},
        "lsmc": {"outer": paths // 2, "inner": 2, "correct": False},
        "guided": {"budget": paths},
        "mlmc": {"budget": paths},
    }


def main(slots, names):
    print(hardware())
    processes = 4 if slots <= 256 else 8
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=processes, threads_per_worker=slots // processes, protocol="tcp", **loopback) as cluster,
        Client(cluster) as client,
    ):
        Path(folder, "sleeper.py").write_text(MODEL)
        for name in ("guided", "nested"):  # imports and kernels, which workers on cores of their own load at once
            warm_up = {"name": name, "block_paths": 512, **methods(2**17)[name]}
            run(Job(model={"name": "put"}, method=warm_up), client=client, progress=False)
        settings = methods(round(PATHS_PER_SLOT * slots))
        for name in names or settings:
            job = Job(model={"factory": f"{folder}/sleeper.py:Sleeper"}, method={"name": name, **settings[name]})
            started = time.perf_counter()
            result = run(job, client=client, progress=False)
            seconds = time.perf_counter() - started
            print(f"{name}: {seconds:.1f} s, {result.blocks_computed:,} blocks, utilisation {result.utilisation:.0%}")
            target = 50 if slots > 256 else 80 if name in ("nested", "lsmc") else 60
            report(f"  busy, % of {slots:,} slots", 100 * result.inner_paths * PATH_SECONDS / slots / seconds, target)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
