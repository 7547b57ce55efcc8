"""A site with two clusters, a limit of two jobs for each user, and an eye on their memory."""

import json
import re

import pytest
from outside_software import COMMAND, finished_rows, job_file, log
from slurm_site import SLURM, wait_until
from support import figures

from scrflow.pipeline import Job, open_run, run

pytestmark = pytest.mark.clusters

HAS_ACCOUNTING = True


def test_a_submit_limit_slows_the_run_and_does_not_end_it(site, trial):
    others = [trial.call("sbatch", "--parsable", "--partition=shut", "--wrap=true").stdout.strip() for _ in range(2)]
    trial.write(SLURM + "jobs = 3", allowed=4)
    coordinator = trial.start("run", "job.toml")
    wait_until(lambda: "AssocMaxSubmitJobLimit" in coordinator.stderr)
    assert "goes on with 0 of 3 worker jobs" in coordinator.stderr
    site.admin("scancel", *others)
    trial.wait_for_blocks(4)
    assert len(site.jobs()) == 2
    trial.allow()
    assert coordinator.wait() == 0, coordinator.stderr
    assert trial.is_as_undisturbed()
    assert not site.jobs()


def test_jobs_on_another_cluster_are_known_by_number_and_cluster(site, trial):
    """A job of the user's on this cluster has the same number as the first worker job there."""
    bystander = trial.call("sbatch", "--parsable", "--partition=shut", "--wrap=true").stdout.strip()
    for _ in range(int(bystander) - 1):
        site.admin("sbatch", "--output=/dev/null", "--wrap=true", cluster="far")
    trial.write(SLURM + 'directives = ["--clusters=far"]', allowed=4)
    coordinator = trial.start("run", "job.toml", variables=["SLURM_CLUSTERS=near"])
    trial.wait_for_blocks(4)
    assert site.jobs(cluster="far") == [bystander]
    site.admin("scancel", bystander, cluster="far")
    wait_until(lambda: f"Slurm job {bystander} on cluster far has ended" in coordinator.stderr)
    trial.allow()
    assert coordinator.wait() == 0, coordinator.stderr
    assert trial.is_as_undisturbed()
    assert coordinator.stderr.count("has ended") == 1
    assert (site.jobs(cluster="far"), site.jobs()) == ([], [bystander])


def test_workers_retire_before_their_walltime_and_their_job_is_replaced(site, trial):
    """The directive outranks the key. The set-up line counts, so little is left of the 45 s until they retire."""
    keys = 'tls = false\ndirectives = ["--time=1"]\nsetup = "mkdir first && export PAUSE=3 && sleep 25"'
    trial.write(SLURM + keys, then="time.sleep(int(os.environ.get('PAUSE', 0)))")
    coordinator = trial.start("run", "job.toml")
    (first,) = wait_until(site.jobs)
    wait_until(lambda: f"Slurm job {first} has ended" in coordinator.stderr, 150)
    assert coordinator.wait() == 0, coordinator.stderr
    assert site.show(first, "%T") == ["COMPLETED"]
    assert trial.is_as_undisturbed()


def test_a_job_that_slurm_kills_for_its_memory_is_reported_too(trial):
    """Slurm's polling counts a mapped file, and a launcher does not."""
    with (trial.folder / "table").open("wb") as file:
        file.truncate(2**29)
    path = str(trial.folder / "table")
    mapped = f"self.table = np.memmap({path!r}, mode='r'); self.table[::4096].sum()"
    trial.write(SLURM + 'memory = "500MB"', allowed=0, then=mapped)
    coordinator = trial.start("run", "job.toml")
    wait_until(lambda: re.search(r"Slurm job \d+ ran out of memory. Raise cluster.memory", coordinator.stderr))
    assert "Exceeded job memory limit" in trial.log("worker-" + re.search(r"Slurm job (\d+)", coordinator.stderr)[1])


def test_slurms_workers_run_outside_software_and_a_cancelled_job_leaves_none_of_it(site, trial, tmp_path):
    method, command = "budget = 30_000", f"command = {json.dumps(COMMAND)}"
    job_file(trial.folder, command, method, SLURM.removeprefix("[cluster]\n"))
    (trial.folder / "hold").write_text("2")
    coordinator = trial.start("run", "job.toml")
    wait_until(lambda: log(trial.folder, "held"))
    (trial.folder / "hold").unlink()
    site.admin("scancel", *site.jobs())
    assert coordinator.wait() == 0, coordinator.stderr
    assert figures(open_run(trial.store)) == figures(run(Job.from_file(job_file(tmp_path, command, method))))
    assert sorted(finished_rows(trial.folder)) == sorted(finished_rows(tmp_path))
    assert not site.jobs() and not site.network.processes("engine.pl") and not site.network.processes("sleep")
