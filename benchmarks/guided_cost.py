"""Where guided's processor time goes: python guided_cost.py [PYTHON OF ANOTHER RELEASE]"""

import cProfile
import pstats
import subprocess
import sys

import gauntlet_models
import numpy as np
from harness import hardware, report

from scrflow.pipeline import Job, run

INLINE = {"kind": "inline"}
SEEDS = 24  # the paths that a run needs differ by half from seed to seed
TO_TOLERANCE = """
import sys, time
from scrflow.pipeline import Job, run

def seconds(seed, **method):
    start = time.process_time()
    run(Job(seed=seed, model={"name": "life-insurer"}, method=method, cluster={"kind": "inline"}))
    return time.process_time() - start

seconds(0, budget=50_000)
print(seconds(int(sys.argv[1]), tolerance=0.001))
"""


def fit_share():
    job = Job(model={"factory": f"{gauntlet_models.__file__}:Quadratic"}, method={"budget": 2e6}, cluster=INLINE)
    run(job.changed({"method.budget": 50_000}))
    (profile := cProfile.Profile()).runcall(run, job)
    found = pstats.Stats(profile).get_stats_profile()
    report(
        "the guide's fit with 30 drivers, % of the run",
        100 * found.func_profiles["fit_guide"].cumtime / found.total_tt,
        25,
        at_most=True,
    )


def to_tolerance(pythons):
    """The mean processor time with each. They take turns, so that a disturbance falls on all alike."""

    def seconds(python, seed):
        return float(subprocess.check_output([python, "-P", "-c", TO_TOLERANCE, str(seed)]))

    means = np.mean([[seconds(python, seed) for python in pythons] for seed in range(SEEDS)], axis=0)
    for python, mean in zip(pythons, means, strict=True):
        print(f"life-insurer to 0.1% with {python}: {mean:.1f} s of processor time")
    return means


if __name__ == "__main__":
    print(hardware())
    fit_share()
    ours, *others = to_tolerance([sys.executable, *sys.argv[1:]])
    for other in others:
        report("over that of the other release", ours / other, 0.5, at_most=True)
