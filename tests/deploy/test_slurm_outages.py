"""A controller that does not answer, and a node that drops off the network."""

import re
import signal

import pytest
from namespaces import ADDRESSES
from slurm_site import SLURM, inner_process, wait_until

pytestmark = pytest.mark.clusters


def test_a_deaf_controller_delays_the_start_and_stalls_no_block(site, trial):
    """One of the two jobs never connects, so the coordinator keeps asking Slurm about it."""
    trial.write(SLURM + "jobs = 2\nsetup = 'mkdir first || sleep 600'", allowed=2)
    with site.deaf():
        coordinator = trial.start("run", "job.toml")
        wait_until(lambda: "keeps trying" in coordinator.stderr)
    trial.wait_for_blocks(2)
    with site.deaf():
        asking = wait_until(lambda: site.network.processes("squeue"))[0]
        asking.suspend()  # so this call never returns, and a run that waited for it would never end
        trial.allow()
        assert coordinator.wait() == 0, coordinator.stderr
        asking.kill()
    assert trial.is_as_undisturbed()
    assert "A background process keeps trying" in coordinator.stderr
    wait_until(lambda: not site.jobs())


def deafen_at_sbatch(site, trial):
    """An `sbatch` that waits for the test, which can so stop the controller between a listing and a submission."""
    (trial.folder / "bin").mkdir()
    (trial.folder / "bin" / "sbatch").write_text(
        '#!/bin/sh\ntouch asked; until [ -e go ]; do sleep 0.1; done\n/usr/bin/sbatch "$@" || { touch failed; exit 1; }'
    )
    (trial.folder / "bin" / "sbatch").chmod(0o755)

    def lose_the_answer():
        wait_until((trial.folder / "asked").exists)
        with site.deaf():
            (trial.folder / "go").touch()
            wait_until((trial.folder / "failed").exists)

    return [f"PATH={trial.folder}/bin:/usr/bin:/bin"], lose_the_answer


def test_a_job_that_slurm_took_without_saying_so_is_not_lost(site, trial):
    trial.write(SLURM + 'partition = "shut"')
    variables, lose_the_answer = deafen_at_sbatch(site, trial)
    coordinator = trial.start("run", "job.toml", variables=variables)
    lose_the_answer()
    wait_until(lambda: "Socket timed out" in coordinator.stderr and site.jobs())
    inner_process(coordinator).send_signal(signal.SIGTERM)
    assert coordinator.wait() == 75
    wait_until(lambda: not site.jobs())


def test_submit_waits_for_the_controller_and_queues_one_coordinator(site, trial):
    trial.write(SLURM + 'partition = "shut"')
    variables, lose_the_answer = deafen_at_sbatch(site, trial)
    submitting = trial.start("submit", "job.toml", variables=variables)
    lose_the_answer()
    assert submitting.wait() == 0, submitting.stderr
    assert "Trying again until it answers" in submitting.stderr
    assert len(site.jobs()) == 1


def test_a_worker_in_a_namespace_of_its_own_is_cut_off_in_mid_run(site, trial):
    trial.write(SLURM + 'jobs = 2\ndirectives = ["--exclusive"]', allowed=10, then="open(os.uname()[1], 'w').close()")
    coordinator = trial.start("run", "job.toml")
    trial.wait_for_blocks(10)
    victim, survivor = wait_until(lambda: len(found := [path.name for path in trial.folder.glob("n?")]) == 2 and found)
    logs = "".join(trial.log(f"worker-{job}") for job in site.jobs())
    assert sorted(re.findall(r"The worker tls://([\d.]+)", logs)) == sorted([ADDRESSES[victim], ADDRESSES[survivor]])
    site.network.plug(victim, is_in=False)
    try:
        trial.allow()
        assert coordinator.wait() == 0, coordinator.stderr
    finally:
        site.network.plug(victim, is_in=True)
    assert trial.is_as_undisturbed()
    assert f"The worker tls://{ADDRESSES[victim]}:" in coordinator.stderr
    assert "Traceback" not in coordinator.stderr
    assert not site.jobs()
