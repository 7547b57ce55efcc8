"""Made the stores beside it, which are frozen, with release f69d250: python tests/format_1/make.py NAME"""

import shutil
import sys
import tempfile
from pathlib import Path

from scrflow.pipeline import Job, run, study
from scrflow.storage.files import open_files
from scrflow.storage.store import RunStore

OWN_MODEL = """\
import numpy as np

class Own:
    outer_dimension, inner_dimension, today_dimension = 1, 1, 1
    def __init__(self, table): self.level = float(np.loadtxt(table))
    def outer(self, z): return {"x": self.level + z[0]}
    def inner(self, state, z): return state["x"] + z[0]
    def today(self, z): return self.level + z[0]
    def loss(self, state, value, value0): return value - value0
"""
PORTFOLIO = {"name": "portfolio", "policies": "policies.csv", "steps_per_year": 1, "group_by": "type"}
JOBS = {
    "exact": ({"name": "equity-linked"}, {"name": "exact", "outer": 256}),
    "nested": ({"name": "put"}, {"name": "nested", "outer": 200, "inner": 400, "sampler": "random"}),
    "own-model": ({"factory": "own.py:Own", "table": "level.txt"}, {"name": "nested", "outer": 128, "inner": 64}),
    "lsmc": ({"name": "life-insurer"}, {"name": "lsmc", "outer": 200, "degree": 1, "sampler": "antithetic"}),
    "mlmc": ({"name": "quadratic"}, {"name": "mlmc", "variant": "adaptive", "budget": 200_000}),
    "guided": ({"name": "savings", "term": 5}, {"name": "guided", "budget": 40_000}),
    "metamodel": (PORTFOLIO, {"name": "metamodel", "outer": 256, "representatives": 50}),
    "mean": ({"name": "participating", "setup": 11, "months": 16}, {"name": "mean", "samples": 1024}),
    "sparse-grid": ({"name": "put"}, {"name": "mean", "samples": 15, "sampler": "sparse-grid"}),
    "dimension": ({"name": "equity-linked"}, {"name": "dimension", "samples": 256}),
}


def make(name):
    model, method = JOBS[name.removeprefix("study/")]
    with tempfile.TemporaryDirectory() as temporary:
        folder, kinds = Path(temporary), ("unit-linked", "term", "annuity")
        rows = [f"{kinds[i % 3]},{55 + i % 5},{'mf'[i % 2]},{10 + i % 4 * 5}" for i in range(240)]
        (folder / "policies.csv").write_text("\n".join(["type,age,sex,term", *rows]))
        (folder / "own.py").write_text(OWN_MODEL)
        (folder / "level.txt").write_text("7")
        (folder / "job.toml").touch()
        tables = {"model": model, "method": method, "risk.level": 0.9, "cluster.kind": "inline"}
        job, is_study = Job.from_file(folder / "job.toml", tables), name.startswith("study/")
        if is_study:
            study(job, 3, store=folder / "store")
        else:
            run(job, folder / "store")
        store = RunStore.open(open_files(folder / "store"))
        store.manifest.model["job_folder"], store.manifest.model["recipe"]["root"] = ".", ""
        if is_study:
            for stage in store.manifest.stages.values():
                stage["design"]["recipe"]["root"] = ""
        else:
            store.manifest.result["store"] = f"{name}.zarr"
        store.save()
        shutil.make_archive(Path(__file__).parent / name, "zip", folder / "store")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        make(name)
