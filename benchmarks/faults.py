"""Kills workers and the coordinator 100 times, damages chunks in between, and compares with an undisturbed run.

Each block logs its own start, so the work that the kills cost is counted, not inferred.
"""

import contextlib
import json
import os
import random
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from harness import SCRFLOW, hardware, job_file, report

KILLS, WORKERS, BLOCKS = 100, 2, 1500

MODEL = """
import os, time
from scrflow.tasks.models.equity_linked import EquityLinked

class Logged(EquityLinked):
    def inner(self, state, z):
        if z[0].size > 100 and "BLOCK_LOG" in os.environ:
            with open(os.environ["BLOCK_LOG"], "a") as log:
                log.write(".")
            time.sleep(0.02)
        return super().inner(state, z)
"""


def finished(store):
    return [int(path.name.split(".")[1]) for path in (store / "checkpoints" / "nested").glob("c.*.0")]


def damage(store, block, rng):
    path = store / "nested" / rng.choice([f"values/c/{block}/0/0", f"rate/c/{block}"])
    data, kind = bytearray(path.read_bytes()), rng.choice(["missing", "truncated", "flipped", "misplaced"])
    if kind == "missing":
        path.unlink()
    elif kind == "misplaced":
        shutil.copy(store / "nested" / "log_fund" / "c" / str(block), path)
    else:
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(data if kind == "flipped" else data[: rng.randrange(len(data))])
    return kind


def workers_of(coordinator):
    return [worker for launcher in coordinator.children() for worker in launcher.children()]


def disturb(command, store, log):
    """Returns the last coordinator's result, and counts of what was done to the run."""
    rng, done, spoiled = random.Random(1), Counter(), set()

    def start():
        environment = os.environ | {"BLOCK_LOG": str(log)}
        return psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment)

    coordinator = start()
    while done["worker"] + done["coordinator"] < KILLS:
        assert coordinator.poll() is None, f"the coordinator ended by itself, with status {coordinator.returncode}"
        early = rng.random() < 0.1  # some kills fall in the start-up
        if not early:
            before = len(finished(store))
            while len(finished(store)) <= before and coordinator.poll() is None:
                before = min(before, len(finished(store)))
                time.sleep(0.01)
        time.sleep(rng.uniform(0, 1.5 if early else 0.1))
        if rng.random() < 0.3 and (sound := set(finished(store)) - spoiled):
            spoiled.add(block := rng.choice(sorted(sound)))
            done[damage(store, block, rng)] += 1
        if early or rng.random() < 0.2:
            coordinator.kill()
            coordinator.wait()
            done["coordinator"] += 1
            coordinator = start()
        else:
            with contextlib.suppress(psutil.NoSuchProcess, IndexError):
                rng.choice(workers_of(coordinator)).kill()
                done["worker"] += 1
    return json.loads(coordinator.communicate()[0]), done, len(spoiled)


def contents(store):
    files = (path for path in store.rglob("*") if path.is_file() and path != store / "zarr.json")
    return {path.relative_to(store): path.read_bytes() for path in files if "scrflow_claims" not in path.parts}


def main():
    print(hardware())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "logged.py").write_text(MODEL)
        method = {"name": "nested", "outer": 20 * BLOCKS, "inner": 1000, "block_paths": 20_000, "sampler": "random"}
        file = job_file(folder, model={"factory": "logged.py:Logged"}, method=method, cluster={"workers": WORKERS})
        command = [*SCRFLOW, "run", file, "--json", "--store"]
        calm = json.loads(subprocess.check_output([*command, folder / "calm"], stderr=subprocess.DEVNULL))
        result, done, spoiled = disturb([*command, folder / "rough"], folder / "rough", folder / "log")
        print(dict(done))
        same = {key for key in calm if calm[key] == result[key]} >= {"scr", "interval", "expected_shortfall"}
        same_files = contents(folder / "calm") == contents(folder / "rough")
        print(f"bit-identical result: {same}; bit-identical chunks: {same_files}")
        repeated = (folder / "log").stat().st_size - BLOCKS - spoiled
        report("blocks that the kills cost", repeated, done["worker"] + WORKERS * done["coordinator"], at_most=True)
        if not (same and same_files):
            raise SystemExit(1)


if __name__ == "__main__":
    main()
