"""What is asked of Slurm, and how its answers are read. None of this needs a Slurm."""

import os
import subprocess
import sys
import tempfile

import pytest
from support import Clock, own_job_file, scrflow

from scrflow.deploy.cluster import ClusterSetupError, planned_slots, worker_bytes
from scrflow.deploy.settings import ClusterSettings, option_value, walltime_seconds
from scrflow.deploy.slurm import commands, janitor
from scrflow.deploy.slurm.logs import make_log_folder, shows_want_of_memory
from scrflow.deploy.slurm.scripts import coordinator_script, worker_script
from scrflow.deploy.workers.orders import Orders
from scrflow.pipeline import InputError, Job, open_run, run

ORDERS = Orders("tcp://127.0.0.1:1", 2, "job")
POLICY = "Batch job submission failed: Job violates accounting/QOS policy (job submit limit, user's size and/or time"


def test_a_dry_run_prints_a_script_that_works_and_makes_nothing(tmp_path):
    folder = tmp_path / "Q4 $HOME `x` 100% it's #1;"
    folder.mkdir()
    file = own_job_file(folder, tables='[cluster]\ncores = 2\naccount = "life"\nsetup = ["set -eu; echo {set} up"]')
    script = scrflow("submit", file, "--dry-run", "--set", "method.outer=1000").stdout
    assert sorted(path.name for path in folder.iterdir()) == ["job.toml", "mine.py"]
    for directive in ("--account=life", "--cpus-per-task=2", "--signal=B:USR1@120", "--requeue", "--open-mode=append"):
        assert f"#SBATCH {directive}\n" in script
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "{set} up")
    assert open_run(folder / "job.zarr").outer == 1000


def test_the_worker_script_hands_its_orders_to_a_python_at_any_path(tmp_path):
    python = tmp_path / "my $envs" / "python"
    python.parent.mkdir()
    python.write_text("#!/bin/sh\ncat")
    python.chmod(0o755)
    settings = ClusterSettings(python=str(python), directives=["-t 10"])
    script = worker_script(settings, "name", tmp_path, Orders("tls://a:1", 2, "job", key="$x `y`\nORDERS\n"), ())
    given = Orders.read(subprocess.run(["bash", "-c", str(script)], capture_output=True).stdout)
    assert (given.key, given.lifetime, given.grace) == ("$x `y`\nORDERS\n", 480, 40)


@pytest.mark.parametrize(
    ("keys", "workers", "coordinator"),
    [
        ({"memory": "3GB"}, ["--mem=3072M"], ["--mem=2048M"]),
        ({"memory": "3GB", "directives": ["--mem-per-cpu 500"]}, ["--mem-per-cpu 500"], ["--mem-per-cpu=2048M"]),
        (
            {"directives": ["--mem=0", "--exclusive"], "driver_directives": []},
            ["--mem=0", "--exclusive"],
            ["--mem=2048M"],
        ),
        ({"directives": ["--exclusive"]}, ["--mem=2048M", "--exclusive"], ["--mem=2048M", "--exclusive"]),
        ({"driver_directives": ["--mem-per-cpu=1G"]}, ["--mem=2048M"], ["--mem-per-cpu=1G"]),
    ],
)
def test_each_job_asks_for_memory_in_one_way(tmp_path, keys, workers, coordinator):
    settings = ClusterSettings(kind="slurm", cores=2, **keys)
    scripts = (
        worker_script(settings, "name", tmp_path, ORDERS, ()),
        coordinator_script(settings, "name", tmp_path, [], 0),
    )
    found = [[line for line in script.directives if line.startswith(("--mem", "--excl"))] for script in scripts]
    assert found == [workers, coordinator]


def test_a_directive_is_read_in_any_spelling():
    spellings = ["--clusters=a,b", "--clusters a,b", "-M a,b", "-Ma,b", '--clusters="a,b"', "--qos=x -M a,b  # far"]
    assert {option_value(["-M old", text], "clusters") for text in spellings} == {"a,b"}
    others = ["--cluster-constraint=x", '--comment="not -M this"', "--qos=x # -M y"]
    assert option_value(others, "clusters") is None
    assert option_value(["--wait-all-nodes=1", "--time-min=5"], "wait") is None


def test_a_job_that_could_not_be_followed_is_refused(tmp_path):
    with pytest.raises(ClusterSetupError, match="cannot keep track of a job with --array"):
        worker_script(ClusterSettings(directives=["-a 1-4"]), "name", tmp_path, ORDERS, ())


def test_walltimes_are_read_as_slurm_reads_them():
    forms = ["90", "90:30", "1:30:00", "2-3", "2-3:04", "2-03:04:05"]
    assert list(map(walltime_seconds, forms)) == [5400, 5430, 5400, 183_600, 183_840, 183_845]


def test_the_slots_of_an_allocation_are_its_cores(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_CPUS_PER_NODE", raising=False)
    settings = ClusterSettings(kind="allocation", nodes=3, cores=4, memory="8GB")
    assert (planned_slots(settings), worker_bytes(settings)) == (12, 2**31)
    for name, value in {"JOB_CPUS_PER_NODE": "72(x2),36", "CPUS_ON_NODE": "72", "MEM_PER_CPU": "1024"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (planned_slots(settings), worker_bytes(settings)) == (180, 2**30)
    fewer = ClusterSettings(kind="allocation", workers=54)
    assert (planned_slots(fewer), worker_bytes(fewer)) == (54, 2**32)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "slurm"}, "`sbatch` is not on the PATH"),
        ({"kind": "allocation"}, "not inside a Slurm job"),
        ({"worker_ports": "9100-9000"}, "cluster.worker_ports.*a range of ports"),
        ({"dashboard": "yes"}, "cluster.dashboard.*true, false, a port"),
    ],
)
def test_a_cluster_that_cannot_be_had_says_why(tmp_path, monkeypatch, keys, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with pytest.raises(InputError, match=message):
        run(Job.from_file(own_job_file(tmp_path), {f"cluster.{key}": value for key, value in keys.items()}))


@pytest.fixture
def answering(tmp_path, monkeypatch):
    """Puts a command on the PATH that only says this."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def put(program, text, status=0):
        (tmp_path / "answer").write_text(text)
        (tmp_path / program).write_text(f"#!/bin/sh\ncat '{tmp_path}/answer' >&{1 + status}; exit {status}")
        (tmp_path / program).chmod(0o755)

    return put


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interface": "ib7"}, r"cluster.interface: \S+ has no ib7. It has .*lo \(127.0.0.1\)"),
        ({"interface": "lo", "cores": 4, "worker_ports": "9000-9002"}, "3 port.*4 workers"),
    ],
)
def test_a_network_that_cannot_serve_is_refused_before_any_job(tmp_path, answering, keys, message):
    answering("sbatch", "never asked", status=1)
    changes = {f"cluster.{key}": value for key, value in keys.items()}
    with pytest.raises(InputError, match=message):
        run(Job.from_file(own_job_file(tmp_path), changes | {"cluster.kind": "slurm"}))


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        (f"sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: {POLICY}", commands.SubmitLimit),
        (f"sbatch: error: {POLICY}", commands.SubmitLimit),
        (f"sbatch: error: QOSMaxWallDurationPerJobLimit\nsbatch: error: {POLICY}", commands.Refusal),
        ("Batch job submission failed: Unable to contact slurm controller (connect failure)", commands.NoAnswer),
        ("Batch job submission failed: Resource temporarily unavailable", commands.NoAnswer),
        ("Batch job submission failed: Unexpected missing socket error", commands.NoAnswer),
        ("Batch job submission failed: Unexpected message received", commands.NoAnswer),
        ("Batch job submission failed: Protocol authentication error", commands.NoAnswer),
        ("Batch job submission failed: Connection forced closed by quiesce timeout", commands.NoAnswer),
        ("Batch job submission failed: Message receive failure", commands.NoAnswer),
        ("sbatch: error: invalid partition specified: nowhere", commands.Refusal),
    ],
)
def test_a_refusal_that_will_pass_is_told_from_one_that_will_not(answering, tmp_path, words, kind):
    answering("sbatch", words, status=1)
    with pytest.raises(ClusterSetupError) as caught:
        commands.sbatch("", "mark", os.environ, tmp_path)
    assert (type(caught.value), words in str(caught.value)) == (kind, True)


@pytest.fixture
def faltering(tmp_path, monkeypatch):
    """A queue with job 7 in it, whose commands fail with these words for their first four calls."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def put(words):
        (tmp_path / "queue").write_text("7|PENDING|Priority|/scripts/mark\n")
        fault = f"cd '{tmp_path}'; echo >> calls; [ $(wc -l < calls) -gt 4 ] || {{ echo '{words}' >&2; exit 1; }}"
        for program, action in (("squeue", "cat queue"), ("scancel", ": > queue")):
            (tmp_path / program).write_text(f"#!/bin/sh\n{fault}\n{action}")
            (tmp_path / program).chmod(0o755)
        return tmp_path / "queue"

    return put


@pytest.mark.parametrize("words", ["Protocol authentication error", "A fault that no release has had yet"])
def test_the_clean_up_outlasts_a_fault_in_any_words(faltering, words):
    queue = faltering(words)
    assert janitor.clear_queue("mark", [""], [commands.JobId("7")], 600)
    assert queue.read_text() == ""


def test_the_clean_up_ends_if_slurm_only_ever_refuses(answering, monkeypatch):
    answering("squeue", "No cluster 'far' known by database.", status=1)
    monkeypatch.setattr(janitor, "time", clock := Clock())
    assert not janitor.clear_queue("mark", ["far"], [], 3600)
    assert 60 < clock.now < 600


def test_the_janitor_removes_the_script_of_a_coordinator_that_was_killed_in_sbatch(answering, tmp_path, monkeypatch):
    answering("squeue", "")
    answering("sbatch", "")
    (tmp_path / "sbatch").write_text("#!/bin/sh\nkill -9 $PPID")
    (temporary := tmp_path / "temporary").mkdir()
    (temporary / "mark2-of-another-run").mkdir()
    submit = "import os; from scrflow.deploy.slurm.commands import sbatch; sbatch('key', 'mark', os.environ, '.')"
    subprocess.run([sys.executable, "-c", submit], env=os.environ | {"TMPDIR": str(temporary)})
    (script,) = temporary.glob("*/mark")
    assert script.parent.stat().st_mode & 0o077 == 0
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setattr(sys, "argv", ["janitor", "mark", ""])
    janitor.main()
    assert [path.name for path in temporary.iterdir()] == ["mark2-of-another-run"]


def test_a_new_folder_of_logs_is_private(tmp_path):
    make_log_folder(tmp_path / "logs")
    assert (tmp_path / "logs").stat().st_mode & 0o077 == 0


def test_a_sites_banner_does_not_hide_the_jobs_id(answering, tmp_path):
    answering("sbatch", "Welcome to node 7\n123;far\nYou have 400 hours left\n")
    assert commands.sbatch("", "mark", os.environ, tmp_path) == commands.JobId("123", "far")


def test_slurms_kills_for_memory_are_known_by_their_words():
    assert shows_want_of_memory("slurmstepd: error: Detected 1 oom-kill event(s) in StepId=5.batch.")
    assert shows_want_of_memory("slurmstepd: error: Detected 2 oom_kill events in StepId=5.batch.")
    assert shows_want_of_memory("srun: error: n2: task 1: Out Of Memory")
    assert not shows_want_of_memory("slurmstepd: error: *** JOB 5 ON n1 CANCELLED DUE TO TIME LIMIT ***")
