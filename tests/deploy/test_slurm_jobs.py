"""A coordinator on the login node, and its worker jobs."""

import signal

import pytest
from namespaces import ADDRESSES
from slurm_site import SLURM, inner_process, wait_until

pytestmark = pytest.mark.clusters

JANITOR = "scrflow.deploy.slurm.janitor"
HIDING = (
    *("SQUEUE_PARTITION=percore", "SQUEUE_STATES=suspended", "SQUEUE_NAMES=other", "SQUEUE_FORMAT2=name"),
    *("SCANCEL_PARTITION=percore", "SCANCEL_INTERACTIVE=true", "USER=root", "LOGNAME=root"),
    *("SBATCH_PARTITION=percore", "SBATCH_JOB_NAME=other", "SBATCH_OUTPUT=/dev/null", "SBATCH_MEM_PER_CPU=1"),
    "SBATCH_WAIT=1",
)


def test_a_cancelled_job_is_replaced_traffic_is_tls_on_the_given_ports_and_no_job_is_left(site, trial):
    keys = 'cores = 2\nmemory = "1GB"\npartition = "main"\naccount = "life"\nsetup = "echo set up"\nport = 8786\n'
    keys += 'worker_ports = "9000-9001"\ndirectives = ["--comment=year-end", "--job-name=ours", "--export=NONE"]'
    trial.write(SLURM + keys, allowed=4)
    coordinator = trial.start("run", "job.toml", variables=HIDING)
    trial.wait_for_blocks(4)
    (first,) = site.jobs()
    *asked, node = site.show(first, "%u %P %a %C %m %l %k %j %N")
    assert asked == ["nobody", "main", "life", "2", "1G", "1:00:00", "year-end", "ours"]
    assert trial.call("squeue", "--noheader").stdout == ""  # the partition is hidden indeed
    wait_until(lambda: trial.log(f"worker-{first}").count("has joined") == 2)
    sockets = [line.split()[3] for line in site.network.root("ss", "-Hltn", host=node).splitlines()]
    reachable = {address for address in sockets if not address.startswith("127.0.0.1:") and ":6818" not in address}
    assert reachable == {f"{ADDRESSES[node]}:9000", f"{ADDRESSES[node]}:9001"}
    site.admin("scancel", first)
    wait_until(lambda: set(site.jobs()) - {first})
    trial.allow()
    assert coordinator.wait() == 0, coordinator.stderr
    assert trial.is_as_undisturbed()
    assert f"Slurm job {first} has ended; submitting another" in coordinator.stderr
    assert not site.jobs()
    assert not site.network.processes(JANITOR)
    log = trial.log(f"worker-{first}")
    assert ("set up" in log, f"the coordinator at tls://{ADDRESSES['head']}:8786" in log, "tcp://" in log) == (1, 1, 0)
    assert not [path for path in trial.folder.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()]


def test_waiting_jobs_are_explained_and_none_outlasts_a_kill_a_crash_or_a_stop(site, trial):
    trial.write(SLURM + 'partition = "shut"\njobs = 2\ndirectives = ["-J ours"]')
    killed = trial.start("run", "job.toml", variables=HIDING)
    wait_until(lambda: "2 pending (PartitionDown)" in killed.stderr)
    assert (len(site.jobs()), "has ended" in killed.stderr) == (2, False)
    inner_process(killed).kill()
    wait_until(lambda: not site.jobs() and not site.network.processes(JANITOR))

    crashed = trial.start("run", "job.toml")
    orphans = wait_until(lambda: len(found := set(site.jobs())) == 2 and found)
    site.network.processes(JANITOR)[0].kill()  # as when the login node goes down
    inner_process(crashed).kill()
    bystander = trial.call("sbatch", "--parsable", "--partition=shut", "-J", "ours", "--wrap=true").stdout.strip()
    coordinator = trial.start("resume", trial.store, variables=HIDING)
    wait_until(lambda: len(found := set(site.jobs())) == 3 and not found & orphans)
    inner_process(coordinator).send_signal(signal.SIGTERM)
    assert coordinator.wait() == 75
    assert site.jobs() == [bystander]


def test_jobs_that_keep_failing_end_the_run_with_their_log(site, trial):
    trial.write(SLURM + 'setup = ["echo no such module; exit 1"]')
    done = trial.scrflow("run", "job.toml")
    assert done.returncode == 1
    assert "no such module" in done.stderr.partition("keep failing before they connect")[2]
    assert not site.jobs()


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_rejected_sbatch_shows_slurms_reason(trial, command):
    trial.write(SLURM + 'partition = "percore"')
    done = trial.scrflow(command, "job.toml")
    assert (done.returncode, "this site needs --mem-per-cpu" in done.stderr) == (2, True)


def test_a_loopback_address_is_named_at_once_and_again_when_the_workers_cannot_reach_it(site, trial):
    trial.write('[cluster]\nkind = "slurm"')
    done = trial.scrflow("run", "job.toml")
    before, _, error = done.stderr.partition("Error:")
    assert done.returncode == 1
    for text in (before.partition("has ended")[0], error):
        assert "127.0.1.1, a loopback address that other nodes cannot reach" in text
        assert "set cluster.interface" in text
        assert f"hpc0 ({ADDRESSES['head']})" in text
    assert not site.jobs()
