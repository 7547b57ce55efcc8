"""What the tests share: small jobs, users' models on disk, and real scrflow processes."""

import json
import os
import socket
import subprocess
import sys
import textwrap
import time

import psutil

from scrflow.pipeline import Job

COMMAND = [sys.executable, "-P", "-m", "scrflow.pipeline"]
FIGURES = ("scr", "interval", "expected_shortfall", "expected_shortfall_interval", "value0", "inner_paths")

# The value is x and the loss is x, so the exact SCR is the normal quantile.
MODEL = """\
import os, time
import numpy as np

class Mine:
    outer_dimension = 1
    inner_dimension = 1
    value0 = 0.0

    def __init__(self, noise=1.0, pause=0.0):
        self.noise, self.pause = noise, pause

    def outer(self, z):
        return {"x": z[0]}

    def inner(self, state, z):
        time.sleep(self.pause if z[0].size > 100 else 0)
        return state["x"] + self.noise * z[0]

    def loss(self, state, value, value0):
        return value - value0
"""
NORMAL_VAR = 2.5758293035489


class Clock:
    """Stands for the `time` module. It moves by `tick` seconds at each reading, and by a sleep, which ends at once."""

    def __init__(self, tick=0.0):
        self.now, self.tick = 0.0, tick

    def monotonic(self):
        self.now += self.tick
        return self.now

    time = perf_counter = monotonic

    def sleep(self, seconds):
        self.now += seconds


def job(model="equity-linked", method="nested", *, seed=1, risk=None, output=None, parameters=None, **settings):
    if method == "nested" and "budget" not in settings:
        settings = {"outer": 2000, "inner": 40} | settings
    return Job(
        seed=seed,
        model={"factory" if ":" in model else "name": model, **(parameters or {})},
        method={"name": method, "sampler": "random", **settings},
        risk=risk or {},
        output=output or {},
        cluster={"kind": "inline"},
    )


def own_model(folder, methods="", name="mine.py"):
    """Writes MODEL, with `methods` overriding its own, and returns the factory."""
    (folder / name).write_text(MODEL + textwrap.indent("\n" + textwrap.dedent(methods), "    "))
    return f"{folder / name}:Mine"


def own_job_file(folder, methods="", *, pause=0.0, blocks=40, tables=""):
    own_model(folder, methods)
    path = folder / "job.toml"
    path.write_text(
        f'[model]\nfactory = "mine.py:Mine"\npause = {pause}\n'
        f'[method]\nname = "nested"\nouter = {blocks * 50}\ninner = 20\nblock_paths = 1000\n'
        f'sampler = "random"\n{tables}'
    )
    return path


def own_job_figures(folder, blocks=40):
    """What `own_job_file` gives undisturbed."""
    from scrflow.pipeline import run

    folder = folder / "undisturbed"
    folder.mkdir()
    return figures(run(Job.from_file(own_job_file(folder, blocks=blocks), {"cluster.kind": "inline"})))


def figures(result):
    found = result if isinstance(result, dict) else result.to_dict()
    return {key: found[key] for key in FIGURES}


def scrflow(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def scrflow_json(*arguments, **options):
    done = scrflow(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.03)
    return found


def recorded(store, stage="nested"):
    folder = store / "checkpoints" / stage
    return sum(name.endswith(".0") for name in os.listdir(folder)) if folder.is_dir() else 0  # noqa: PTH208


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Background:
    """A process whose output goes to files, so that it can be read while it runs."""

    def __init__(self, command, log, **options):
        self._out, self._err = log.with_suffix(".out"), log.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = psutil.Popen([str(part) for part in command], stdout=out, stderr=err, **options)

    @property
    def stderr(self):
        return self._err.read_text()

    def wait(self):
        return self.process.wait(timeout=180)

    def json(self):
        assert self.wait() == 0, self.stderr
        return json.loads(self._out.read_text())

    def end(self):
        if self.process.poll() is None:
            for process in [self.process, *self.process.children(recursive=True)]:
                if not is_gone(process):
                    process.kill()
            self.process.wait()
