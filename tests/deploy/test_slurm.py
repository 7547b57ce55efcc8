import os
import re
import signal
import subprocess

import pytest
from support import figures, own_job_figures, own_job_file, recorded, scrflow, wait_until

from scrflow.deploy.settings import ClusterSettings, walltime_seconds
from scrflow.deploy.slurm import worker_script
from scrflow.pipeline import InputError, Job, open_run, run

SLURM = '[cluster]\nkind = "slurm"\ninterface = "lo"\nmemory = "1GB"\n'
ODD_FOLDER = "Q4 $HOME `x` 100% it's #1;"


def held_back(folder, tables):
    """A job of 60 blocks, each slow until the brake file is removed."""
    (folder / "brake").touch()
    methods = f"""
    def inner(self, state, z):
        time.sleep(1.5 * (z[0].size > 100 and os.path.exists({str(folder / "brake")!r})))
        return state["x"] + z[0]
    """
    return own_job_file(folder, methods, blocks=60, tables=tables), folder / "job.zarr", folder / "brake"


def test_a_cancelled_job_is_replaced_traffic_is_tls_and_no_job_is_left(slurm, tmp_path, start):
    folder = tmp_path / ODD_FOLDER
    folder.mkdir()
    extras = (
        'cores = 2\npartition = "debug"\naccount = "life"\nsetup = "echo set up"\ndirectives = ["--comment=year-end"]'
    )
    file, store, brake = held_back(folder, SLURM + extras)
    driver = start("run", file, "--json")
    wait_until(lambda: recorded(store))
    (first,) = slurm.jobs()
    assert slurm("squeue", "--noheader", "--format=%P %a %C %m %l %k").split() == [
        *("debug", "life", "2", "1G", "1:00:00", "year-end")
    ]
    slurm("scancel", first)
    wait_until(lambda: set(slurm.jobs("--states=R")) - {first})
    brake.unlink()
    assert figures(driver.json()) == own_job_figures(tmp_path, 60)
    assert f"Slurm job {first} has ended; submitting another" in driver.stderr
    assert not slurm.jobs()
    log = (folder / "scrflow-logs" / f"worker-{first}.log").read_text()
    assert "set up" in log
    assert "tls://127.0.0.1" in log
    assert "tcp://" not in log
    assert not [path for path in folder.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()]


def test_a_worker_that_reaches_its_lifetime_is_replaced(slurm, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("scrflow.deploy.slurm.walltime_seconds", lambda text: 4)  # Slurm's least is a minute
    result = run(own_job_file(tmp_path, pause=0.12, tables=SLURM + "tls = false"), tmp_path / "run.zarr")
    assert figures(result) == own_job_figures(tmp_path)
    assert "submitting another" in capsys.readouterr().err
    assert not slurm.jobs()


def test_pending_jobs_are_explained_and_removed_after_a_kill_or_a_stop(slurm, tmp_path, start):
    file = own_job_file(tmp_path, tables=SLURM + 'partition = "shut"')
    killed = start("run", file, "--workers", 2)
    wait_until(lambda: "2 pending (PartitionDown)" in killed.stderr)
    killed.end()
    orphans = set(slurm.jobs())
    assert len(orphans) == 2
    driver = start("resume", tmp_path / "job.zarr")
    wait_until(lambda: len(found := set(slurm.jobs())) == 2 and not found & orphans)
    driver.process.send_signal(signal.SIGTERM)
    assert driver.wait() == 75
    assert not slurm.jobs()


def test_jobs_that_keep_failing_end_the_run_with_their_log(slurm, tmp_path):
    done = scrflow("run", own_job_file(tmp_path, tables=SLURM + 'setup = ["echo no such module; exit 1"]'))
    assert done.returncode == 1
    assert "keep failing before they connect" in done.stderr
    assert "no such module" in done.stderr
    assert not slurm.jobs()


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_rejected_sbatch_shows_slurms_reason(slurm, tmp_path, command):
    done = scrflow(command, own_job_file(tmp_path, tables=SLURM + 'partition = "nowhere"'))
    assert done.returncode == 2
    assert "invalid partition specified: nowhere" in done.stderr


def test_a_submitted_driver_stops_before_its_walltime_and_requeues_itself(slurm, tmp_path):
    folder = tmp_path / ODD_FOLDER
    folder.mkdir()
    file, store, brake = held_back(folder, SLURM + 'driver_walltime = "00:01:00"')
    done = scrflow("submit", file.name, cwd=folder)
    number = re.search(r"Submitted batch job (\d+)", done.stdout)[1]
    assert "already has a driver" in scrflow("submit", file).stderr
    log = folder / "scrflow-logs" / f"driver-{number}.log"
    wait_until(lambda: log.exists() and "requeueing" in log.read_text())
    finished = recorded(store)
    assert 0 < finished < 60
    brake.unlink()
    wait_until(lambda: not slurm.jobs(), 180)
    result = open_run(store)
    assert (result.blocks_reused >= finished, figures(result)) == (True, own_job_figures(tmp_path, 60))
    assert re.search(r"Stopped by SIGUSR1.*requeueing.*SCR \(99\.5% VaR\)", log.read_text(), re.DOTALL)


def test_a_dry_run_prints_a_script_that_works_and_makes_nothing(tmp_path):
    folder = tmp_path / ODD_FOLDER
    folder.mkdir()
    file = own_job_file(folder, tables='[cluster]\ncores = 2\naccount = "life"\nsetup = ["echo {set} up"]')
    script = scrflow("submit", file, "--dry-run", "--set", "method.outer=1000").stdout
    assert sorted(path.name for path in folder.iterdir()) == ["job.toml", "mine.py"]
    for directive in ("--account=life", "--cpus-per-task=2", "--signal=B:USR1@120", "--requeue", "--open-mode=append"):
        assert f"#SBATCH {directive}\n" in script
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "{set} up")
    assert open_run(folder / "job.zarr").outer == 1000


def test_without_slurm_the_error_says_so(tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.setitem(os.environ, "PATH", str(tmp_path))
    with pytest.raises(InputError, match="is not on the PATH"):
        run(Job.from_file(own_job_file(tmp_path, tables=SLURM)))


def test_the_worker_script_quotes_paths(tmp_path):
    pytest.importorskip("dask_jobqueue")
    script = worker_script(ClusterSettings(python="/my envs/$x/python"), "name", tmp_path, "tcp://127.0.0.1:1", None)
    assert "'/my envs/$x/python' -P -m distributed.cli.dask_worker" in script


def test_walltimes_are_read_as_slurm_reads_them():
    forms = ["90", "90:30", "1:30:00", "2-3", "2-3:04", "2-03:04:05"]
    assert list(map(walltime_seconds, forms)) == [5400, 5430, 5400, 183_600, 183_840, 183_845]
