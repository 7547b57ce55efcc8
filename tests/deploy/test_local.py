"""Local workers: started as Windows and macOS start them, with programs of their own, and on the dashboard."""

import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import psutil
import pytest
from support import Clock, figures, is_gone, own_job_figures, own_job_file, wait_until

from scrflow.deploy.workers import families, launches
from scrflow.deploy.workers.orders import Orders
from scrflow.deploy.workers.pool import Pool
from scrflow.pipeline import InputError, Job, run
from scrflow.pipeline.cli.outcome import resume_command
from scrflow.storage.readers.text import as_typed

pytestmark = pytest.mark.long

# Every process of the run gets this: no fork, a parent's id that never changes, and a rename that often fails.
AS_ON_WINDOWS = """
import itertools, multiprocessing, os

spawning, parent, replace, calls = multiprocessing.get_context("spawn"), os.getppid(), os.replace, itertools.count()
multiprocessing.get_context = lambda method=None: spawning
os.getppid = lambda: parent

def contested(source, target, **options):
    if ".zarr" in str(target) and next(calls) % 3 < 2:
        raise PermissionError(13, "Access is denied")
    replace(source, target, **options)

os.replace = contested
"""


def held_by_a_program(folder, tables=""):
    """A job whose workers, while the gate file is there, each start a program and wait for it."""
    (folder / "gate").touch()
    methods = f"""
    def inner(self, state, z):
        import multiprocessing, subprocess
        if z[0].size > 100 and multiprocessing.parent_process() and os.path.exists({str(folder / "gate")!r}):
            subprocess.run(["sh", "-c", 'while [ -e "$0" ]; do sleep 0.1; done', {str(folder / "gate")!r}])
        return state["x"] + z[0]
    """
    return own_job_file(folder, methods, tables=tables), folder / "gate"


def programs(coordinator):
    def is_the_program(process):
        try:
            return process.name() == "sh" and process.parent().name() != "sh"
        except (psutil.Error, AttributeError):
            return False

    return list(filter(is_the_program, coordinator.process.children(recursive=True)))


def test_spawned_workers_leave_no_orphan_and_give_the_same_bits_through_sharing_violations(tmp_path, start):
    (tmp_path / "system").mkdir()
    (tmp_path / "system" / "sitecustomize.py").write_text(AS_ON_WINDOWS)
    file, gate = held_by_a_program(tmp_path)
    coordinator = start(
        "run", file, "--workers", 1, "--json", env=os.environ | {"PYTHONPATH": str(tmp_path / "system")}
    )
    (program,) = wait_until(lambda: programs(coordinator))
    worker = program.parent()
    launcher = worker.parent()
    assert "--multiprocessing-fork" in worker.cmdline()  # which is what a spawned process is given
    assert {os.path.realpath(f"/proc/{process.pid}/fd/0") for process in (launcher, worker, program)} == {os.devnull}
    launcher.kill()
    wait_until(lambda: is_gone(worker) and is_gone(program), 30)
    gate.unlink()
    assert figures(coordinator.json()) == own_job_figures(tmp_path)


def test_a_workers_program_ends_with_the_run_and_the_dashboard_is_announced(tmp_path, start):
    pytest.importorskip("bokeh")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        file, _ = held_by_a_program(tmp_path, f"[cluster]\ndashboard = {port}")
        coordinator = start("run", file, "--workers", 1)
        (program,) = wait_until(lambda: programs(coordinator))
    link = re.search(r"Dashboard: (http://127\.0\.0\.1:(\d+)/status)", coordinator.stderr)
    assert int(link[2]) != port
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link[1], timeout=60) as page:
        assert b"Bokeh" in page.read()
    listening = [found for found in coordinator.process.net_connections() if found.status == psutil.CONN_LISTEN]
    assert {found.laddr.ip for found in listening} == {"127.0.0.1"}
    coordinator.process.send_signal(signal.SIGINT)
    assert coordinator.wait() == 75
    wait_until(lambda: is_gone(program), 30)
    assert "Warning" not in coordinator.stderr


def test_a_dashboard_without_bokeh_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed.dashboard.scheduler", None)
    with pytest.raises(InputError, match=r"cluster.dashboard needs the package bokeh.*pip install bokeh"):
        run(Job.from_file(own_job_file(tmp_path), {"cluster.dashboard": True}))


class Shell:
    """In a worker's place: a process with a child of its own."""

    def __init__(self, **_):
        self._process = None

    def start(self):
        self._process = subprocess.Popen(["sh", "-c", "sleep 600 & wait"])
        self.pid = self._process.pid

    exitcode = property(lambda self: self._process.poll())

    def is_alive(self):
        return self.exitcode is None


@pytest.mark.parametrize(("kills", "cause"), [(0, "ended (Killed)"), (1, "ran out of memory")])
def test_a_killed_worker_takes_its_programs_along_and_linux_says_if_it_was_for_memory(
    tmp_path, monkeypatch, capsys, kills, cause
):
    monkeypatch.setattr("multiprocessing.get_context", lambda _: type("Context", (), {"Process": Shell}))
    monkeypatch.setattr("scrflow.deploy.workers.pool.time", Clock(tick=60))
    monkeypatch.setattr(families, "kills_for_memory", lambda: 0)
    pool = Pool(Orders("tcp://127.0.0.1:1", 1), (), str(tmp_path))
    try:
        pool.tend()
        worker = pool._workers[0]
        (program,) = wait_until(lambda: families.descendants(worker.pid))
        pool.tend()
        monkeypatch.setattr(families, "kills_for_memory", lambda: kills)
        os.kill(worker.pid, signal.SIGKILL)
        wait_until(lambda: not worker.is_alive())
        pool.tend()
        wait_until(lambda: is_gone(program), 30)
        assert f"A local worker {cause}; starting another" in capsys.readouterr().err
    finally:
        wait_until(lambda: families.descendants(pool._workers[0].pid))
        families.kill(families.families()[pool._workers[0].pid])


def test_on_windows_a_launcher_is_kept_from_ctrl_c_and_commands_are_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **options: options)
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        options, command = launches.launch(["python"], {}, 2), resume_command("/My Runs/a.zarr")
        batch = as_typed("C:/R&D/run.bat", "fast")
    assert (options["creationflags"], "start_new_session" in options) == (0x200, False)
    assert command == 'scrflow resume "/My Runs/a.zarr"'
    assert batch == '"C:/R&D/run.bat" fast'
