"""Real kills, signals and full disks."""

import json
import signal
import subprocess
import time

import pytest
from support import (
    COMMAND,
    figures,
    is_gone,
    own_job_figures,
    own_job_file,
    recorded,
    scrflow,
    scrflow_json,
    wait_until,
)

from scrflow.pipeline import InputError, Job, resume, run
from scrflow.pipeline.runs.inspection import status
from scrflow.storage.store.claim import claimed
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

pytestmark = pytest.mark.long

INLINE = {"cluster.kind": "inline"}


def gated(folder):
    """A job that, on the command line, hangs after its first blocks until the gate file is removed.

    A process that hangs says so with a file named after its id.
    """
    (folder / "gate").touch()
    methods = f"""
    calls = 0
    def inner(self, state, z):
        self.calls += z[0].size > 100
        while self.calls > 4 and os.path.exists({str(folder / "gate")!r}):
            open({str(folder / "hangs")!r} + str(os.getpid()), "w").close()
            time.sleep(0.02)
        return state["x"] + z[0]
    """
    return own_job_file(folder, methods), folder / "job.zarr", folder / "gate"


def test_kill_9_of_the_coordinator_takes_its_workers_and_resume_reuses_every_finished_block(tmp_path, start):
    file, store, gate = gated(tmp_path)
    coordinator = start("run", file, "--workers", 2)
    wait_until(lambda: recorded(store) == 8)
    family = coordinator.process.children(recursive=True)
    assert len(family) == 3
    coordinator.process.kill()
    wait_until(lambda: all(map(is_gone, family)), 10)
    assert scrflow_json("status", store)["state"] == "stopped"
    gate.unlink()
    done = scrflow("resume", store, "--workers", 3, "--json")
    result = json.loads(done.stdout)
    assert (result["blocks_reused"], result["blocks_computed"]) == (8, 32)
    assert figures(result) == own_job_figures(tmp_path)
    assert "is still running" not in done.stderr


def test_killed_workers_and_their_launcher_are_replaced(tmp_path, start):
    """It waits for hung workers and not for blocks: one that was stored but not yet reported is computed again."""
    file, _, gate = gated(tmp_path)
    coordinator = start("run", file, "--workers", 1, "--json")
    for round_ in range(1, 7):  # more deaths than dask allows one task
        wait_until(lambda: len(list(tmp_path.glob("hangs*"))) == round_)  # noqa: B023
        (launcher,) = coordinator.process.children()
        (launcher if round_ == 2 else launcher.children()[0]).kill()
    gate.unlink()
    assert figures(coordinator.json()) == own_job_figures(tmp_path)


def test_a_block_that_kills_its_worker_ends_the_run(tmp_path):
    lethal = """
    def inner(self, state, z):
        if state["x"].max() > 2.9:
            __import__("ctypes").string_at(0)
        return z[0]
    """
    done = scrflow("run", own_job_file(tmp_path, lethal), "--workers", 2)
    assert done.returncode == 1
    for expected in ("Every worker that takes the block", "Segmentation fault", 'mine.py", line 25'):
        assert expected in done.stderr


@pytest.mark.parametrize(
    ("number", "where"),
    [(signal.SIGINT, "local"), (signal.SIGTERM, "local"), (signal.SIGUSR1, "local"), (signal.SIGINT, "inline")],
)
def test_a_signal_stops_the_run_in_mid_block_with_75(tmp_path, start, number, where):
    file, store, gate = gated(tmp_path)
    coordinator = start("run", file, "--cluster", where, "--workers", 1)
    wait_until(lambda: recorded(store) == 4)
    family = coordinator.process.children(recursive=True)
    coordinator.process.send_signal(number)
    assert coordinator.wait() == 75  # the block in flight would never have ended
    assert f"Stopped by {number.name}" in coordinator.stderr
    assert coordinator.stderr.endswith(f"To continue: scrflow resume {store}\n")
    assert "Traceback" not in coordinator.stderr
    assert all(map(is_gone, family))
    gate.unlink()
    result = resume(store, changes=INLINE)
    assert (result.blocks_reused, figures(result)) == (4, own_job_figures(tmp_path))


def test_a_second_coordinator_is_refused_and_status_works_meanwhile(tmp_path, start):
    file, store, gate = gated(tmp_path)
    coordinator = start("run", file, "--cluster", "inline", "--json")
    wait_until(lambda: recorded(store) == 4)
    with pytest.raises(InputError, match=rf"in use by another coordinator \(process {coordinator.process.pid} "):
        resume(store)
    found = status(RunStore.open(open_files(store)))
    assert (found["state"], found["stages"]) == ("running", [{"name": "nested", "blocks_done": 4, "blocks": 40}])
    gate.unlink()
    assert coordinator.json()["blocks_computed"] == 40


def test_of_coordinators_that_start_together_one_works(tmp_path, start):
    file, _, gate = gated(tmp_path)
    drivers = [start("run", file, "--cluster", "inline") for _ in range(3)]
    wait_until(lambda: sum(coordinator.process.poll() is not None for coordinator in drivers) == 2)
    gate.unlink()
    assert sorted(coordinator.wait() for coordinator in drivers) == [0, 2, 2]


def test_another_hosts_claim_holds_while_its_heart_beats(tmp_path, start, monkeypatch, capsys):
    file, store, gate = gated(tmp_path)
    coordinator = start("run", file, "--cluster", "inline")
    wait_until(lambda: recorded(store) == 4)
    monkeypatch.setattr("socket.gethostname", lambda: "another-host")
    with pytest.raises(InputError, match="in use by another coordinator"):
        resume(store)

    coordinator.process.suspend()
    gate.unlink()
    monkeypatch.setattr("scrflow.storage.store.claim.SILENCE_SECONDS", 3)
    assert resume(store).blocks_reused == 4
    assert "Waiting up to 3 s" in capsys.readouterr().err
    coordinator.process.resume()  # it wakes to find its claim gone
    assert coordinator.wait() == 1
    assert "another coordinator took it over" in coordinator.stderr


def test_one_process_cannot_hold_two_claims(tmp_path):
    files = open_files(tmp_path)
    with claimed(files, print), pytest.raises(InputError, match="in use"), claimed(files, print):
        time.sleep(0)
    with claimed(files, print) as claim:
        claim.confirm()


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["sh", "-c", 'mount -t tmpfs -o size=2m tmpfs "$0"', disk], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("where", ["local", "inline"])
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(tmp_path, small_disk, spawn, where):
    file, _, gate = gated(tmp_path)
    store = small_disk / "run.zarr"
    coordinator = spawn(*COMMAND, "run", file, "--store", store, "--workers", 1, "--cluster", where)
    wait_until(lambda: recorded(store) == 4)
    with pytest.raises(OSError, match="No space"):
        (small_disk / "filler").write_bytes(bytes(2**22))
    gate.unlink()
    assert coordinator.wait() == 75
    assert "is full" in coordinator.stderr
    assert "Traceback" not in coordinator.stderr
    with pytest.raises(InputError, match="The run needs"):
        run(Job.from_file(file, INLINE), store)
    (small_disk / "filler").unlink()
    result = resume(store, changes=INLINE)
    assert result.blocks_reused >= 4
    assert figures(result) == own_job_figures(tmp_path)
