"""What happens on the nodes: one allocation for the whole run, and a job's memory."""

import re
import shlex

import pytest
from slurm_site import SLURM, wait_until
from support import COMMAND

from scrflow.pipeline import open_run

pytestmark = pytest.mark.clusters

LAUNCHER = "scrflow.deploy.workers.launcher"


def table_of(megabytes):
    return f"self.table = getattr(self, 'table', None) or b'x' * {megabytes * 2**20}"


def joined(trial, job, nodes):
    return [trial.log(f"worker-{job}-{node}").count("has joined") for node in range(nodes)]


def test_a_run_in_the_users_own_allocation_fills_each_node_and_starts_lost_workers_again(site, trial):
    trial.write("", allowed=6)
    command = shlex.join([*COMMAND, "run", "job.toml", "--cluster", "allocation"])
    options = ["--parsable", "--nodes=3", "--ntasks=5", "--cpus-per-task=1", "--output=out.log"]
    job = trial.call("sbatch", *options, f"--wrap={command}").stdout.strip()
    wait_until(lambda: sorted(joined(trial, job, 3)) == [1, 2, 2])
    trial.wait_for_blocks(6)
    assert site.jobs() == [job]
    site.admin("scancel", f"{job}.0")
    wait_until(lambda: sorted(joined(trial, job, 3)) == [2, 4, 4])
    trial.allow()
    wait_until(lambda: site.show(job, "%T") == ["COMPLETED"])
    assert trial.is_as_undisturbed()
    assert open_run(trial.store).slots == 5
    assert not site.network.processes(LAUNCHER)


def test_submit_asks_for_the_allocation_and_the_run_outlives_one_nodes_workers(site, trial):
    trial.write('[cluster]\nkind = "allocation"\nnodes = 2\ncores = 2\nmemory = "1GB"', allowed=6)
    job = trial.submit()
    wait_until(lambda: joined(trial, job, 2) == [2, 2])
    assert site.show(job, "%D %C %m") == ["2", "4", "3G"]
    next(process for process in site.network.processes(LAUNCHER) if process.parent().name() == "slurmstepd").kill()
    wait_until(lambda: "Killed" in trial.log(f"coordinator-{job}"))
    trial.allow()
    wait_until(lambda: site.show(job, "%T") == ["COMPLETED"])
    assert trial.is_as_undisturbed()
    assert joined(trial, job, 2) == [2, 2]


def test_a_worker_that_needs_most_of_its_memory_works(trial):
    trial.write(SLURM + 'memory = "1GB"', then=table_of(780) + "; time.sleep(0.1)")
    done = trial.scrflow("run", "job.toml")
    assert (done.returncode, "memory" in done.stderr) == (0, False), done.stderr
    assert trial.is_as_undisturbed()


def test_a_worker_that_needs_more_is_reported_with_the_key_to_raise(site, trial):
    trial.write(SLURM + 'memory = "300MB"', allowed=0, then=table_of(300))
    done = trial.scrflow("run", "job.toml")
    error = done.stderr.partition("Error:")[2]
    assert done.returncode == 1
    assert re.search(r"ran out of memory: Slurm gives 300 MB to 1 worker.*Raise cluster.memory", error), done.stderr
    assert "block_paths" not in error
    assert not site.jobs()
