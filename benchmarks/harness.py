"""What the benchmarks share: timing side by side, and scrflow as a watched process."""

import contextlib
import json
import platform
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

SCRFLOW = [sys.executable, "-P", "-m", "scrflow.pipeline"]


def hardware():
    name = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return f"{name}, {psutil.cpu_count()} cores, Python {platform.python_version()}"


def best_seconds(*functions, repeats=5):
    """Each function's shortest time. They take turns, so a slow spell of the machine falls on all."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def report(label, found, target, *, at_most=False):
    met = found <= target if at_most else found >= target
    bound = "at most" if at_most else "at least"
    print(f"{label}: {found:,.2f} (target {bound} {target:g}): {'met' if met else 'MISSED'}")


def job_file(folder, **tables):
    lines = [
        f"[{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items()) for name, table in tables.items()
    ]
    path = Path(folder, "job.toml")
    path.write_text("\n".join(lines))
    return path


@dataclass
class Run:
    result: dict
    seconds: float
    """From before the process starts until it has ended."""
    coordinator_mb: float
    """Peak resident memory. The coordinator holds the scheduler too."""
    worker_mb: float
    coordinator_seconds: float
    worker_seconds: float
    """Processor time, as last seen."""


def peak_mb(process):
    """The kernel's own high-water mark where there is one, so that no spike falls between two looks."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1000
    with contextlib.suppress(psutil.Error):
        return process.memory_info().rss / 1e6
    return 0.0


def measured_run(method, *, workers=2, model=None, cluster=None, python=sys.executable, **tables):
    """`scrflow run` into a new store. `python` can be that of another release."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as out:
        cluster = cluster or {"workers": workers}
        file = job_file(folder, model=model or {"name": "equity-linked"}, method=method, cluster=cluster, **tables)
        start, coordinator_mb, worker_mb = time.perf_counter(), 0.0, 0.0
        coordinator = psutil.Popen([python, *SCRFLOW[1:], "run", file, "--json"], stdout=out, stderr=subprocess.DEVNULL)
        children, looks, used = [], 0, {}
        while coordinator.poll() is None:
            if looks % 20 == 0:
                with contextlib.suppress(psutil.Error):
                    children = coordinator.children(recursive=True)
            if looks % 5 == 0:
                coordinator_mb = max(coordinator_mb, peak_mb(coordinator))
                worker_mb = max([worker_mb, *map(peak_mb, children)])
                for process in (coordinator, *children):
                    with contextlib.suppress(psutil.Error):
                        used[process.pid] = sum(process.cpu_times()[:2])
            looks += 1
            time.sleep(0.01)
        seconds = time.perf_counter() - start
        if coordinator.returncode:
            raise SystemExit(f"scrflow run ended with status {coordinator.returncode} on {method}")
        out.seek(0)
        return Run(json.load(out), seconds, coordinator_mb, worker_mb, used.pop(coordinator.pid), sum(used.values()))


def table(headings, rows):
    """As Markdown, for the docs."""
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
