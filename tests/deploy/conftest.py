"""A real Slurm of three nodes, on this machine's loopback interface."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from support import Background, free_port, wait_until

PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")


def configuration(home):
    settings = {
        "ClusterName": "scrflow",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={home}/munge.sock,cred_expire=10",
        "StateSaveLocation": f"{home}/state",
        "SlurmdSpoolDir": f"{home}/spool-%n",
        "SlurmctldPidFile": f"{home}/controller.pid",
        "SlurmdPidFile": f"{home}/%n.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "MailProg": "/bin/true",
        "KillWait": 5,
        "ReturnToService": 2,
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    for node in ("n1", "n2", "n3"):
        lines.append(
            f"NodeName={node} NodeHostname=localhost NodeAddr=127.0.0.1 Port={free_port()} CPUs=2 RealMemory=4000"
        )
    return "\n".join(
        [*lines, "PartitionName=debug Nodes=ALL Default=YES State=UP", "PartitionName=shut Nodes=ALL State=DOWN", ""]
    )


class Slurm:
    def __call__(self, *command):
        return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout

    def jobs(self, *options):
        return self("squeue", "--noheader", "--format=%i", *options).split()


@pytest.fixture(scope="session")
def slurm_daemons():
    path = f"{os.environ['PATH']}:/usr/sbin"
    programs = {name: shutil.which(name, path=path) for name in PROGRAMS}
    missing = [name for name, found in programs.items() if not found]
    if missing or os.geteuid() != 0:
        reason = f"no {', '.join(missing)}: install slurmctld slurmd slurm-client munge" if missing else "needs root"
        (pytest.fail if os.environ.get("SCRFLOW_REQUIRE_ALL") else pytest.skip)(f"Slurm tests: {reason}")
    home = Path(tempfile.mkdtemp(prefix="slurm-"))  # munge wants every parent open to all, and pytest's are not
    home.chmod(0o755)
    (home / "state").mkdir()
    (home / "slurm.conf").write_text(configuration(home))
    (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    subprocess.run([programs["mungekey"], "--create", f"--keyfile={home}/munge.key"], check=True)
    daemons = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        try:
            files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
            munge = [programs["munged"], "--foreground", f"--socket={home}/munge.sock", *files]
            daemons.append(Background(munge, home / "munged"))
            wait_until((home / "munge.sock").exists)
            daemons.append(Background([programs["slurmctld"], "-D", "-c"], home / "controller"))
            daemons += [Background([programs["slurmd"], "-D", "-N", node], home / node) for node in ("n1", "n2", "n3")]
            wait_until(
                lambda: Slurm()("sinfo", "--noheader", "--partition=debug", "--format=%D %t").strip() == "3 idle"
            )
            yield
        finally:
            for daemon in reversed(daemons):
                daemon.end()
            shutil.rmtree(home, ignore_errors=True)


@pytest.fixture
def slurm(slurm_daemons):
    slurm = Slurm()
    yield slurm
    if left := slurm.jobs():
        slurm("scancel", *left)
        wait_until(lambda: not slurm.jobs())
