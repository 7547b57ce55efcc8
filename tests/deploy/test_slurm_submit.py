"""A coordinator that is a batch job itself."""

import re

import pytest
from slurm_site import SLURM, wait_until

from scrflow.pipeline import open_run

pytestmark = pytest.mark.clusters

WAITING_WORKERS = SLURM + 'jobs = 2\ndirectives = ["--partition=shut"]\ndriver_directives = ["--job-name=ours"]\n'


def test_scancel_of_the_coordinator_leaves_no_job_and_no_claim(site, trial):
    trial.write(WAITING_WORKERS)
    coordinator = trial.submit()
    wait_until(lambda: len(site.jobs()) == 3)
    assert f"already has a coordinator (Slurm job {coordinator})" in trial.scrflow("submit", "job.toml").stderr
    site.admin("scancel", coordinator)
    wait_until(lambda: site.show(coordinator, "%T") == ["CANCELLED"])
    assert not site.jobs()
    assert "Stopped by SIGTERM" in trial.log(f"coordinator-{coordinator}")
    assert [path.name for path in (trial.store / "scrflow_claims").iterdir()] == ["zarr.json"]


def test_a_killed_coordinator_leaves_no_job_even_if_nothing_outlives_its_script(site, trial):
    trial.write(WAITING_WORKERS)
    coordinator = trial.submit()
    wait_until(lambda: len(site.jobs()) == 3)
    (janitor,) = site.network.processes("scrflow.deploy.slurm.janitor")
    python = janitor.parent()
    janitor.kill()  # as proctrack/cgroup would
    python.kill()
    wait_until(lambda: site.show(coordinator, "%T") == ["FAILED"])
    assert not site.jobs()
    assert "raise cluster.driver_memory" in trial.log(f"coordinator-{coordinator}")


def test_a_coordinator_that_finished_no_block_ends_and_says_why(site, trial):
    trial.write(WAITING_WORKERS)
    coordinator = trial.submit()
    wait_until(lambda: "2 pending (PartitionDown)" in trial.log(f"coordinator-{coordinator}"))
    site.admin("scancel", "--batch", "--signal=USR1", coordinator)  # the next test has Slurm send it
    wait_until(lambda: site.show(coordinator, "%T") == ["FAILED"])
    assert not site.jobs()
    assert re.search(
        r"no block was finished.*not requeued.*cluster.driver_walltime", trial.log(f"coordinator-{coordinator}")
    )


def test_a_coordinator_requeues_itself_before_its_walltime_at_a_site_that_needs_memory_per_core(site, trial):
    keys = 'partition = "percore"\ndirectives = ["--mem-per-cpu=700M"]\ndriver_walltime = "00:20:00"'
    trial.write(SLURM + keys, allowed=5)
    coordinator = trial.submit()
    trial.wait_for_blocks(5)
    assert [site.show(job, "%m") for job in sorted(site.jobs(), key=int)] == [["2G"], ["700M"]]
    site.admin("scontrol", "update", f"JobId={coordinator}", "TimeLimit=3")
    wait_until(lambda: "requeueing" in trial.log(f"coordinator-{coordinator}"), 150)
    wait_until(lambda: site.show(coordinator, "%T") == ["PENDING"])
    site.admin("scontrol", "update", f"JobId={coordinator}", "TimeLimit=20")
    trial.allow()
    wait_until(lambda: not site.jobs(), 180)
    assert trial.is_as_undisturbed()
    assert open_run(trial.store).blocks_reused >= 5
    assert re.search(
        r"Stopped by SIGUSR1.*requeueing.*SCR \(99\.5% VaR\)", trial.log(f"coordinator-{coordinator}"), re.DOTALL
    )
