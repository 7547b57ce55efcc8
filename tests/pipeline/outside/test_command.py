"""A real program, in Perl, answers the requests."""

import json
import shlex
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest
from outside_software import COMMAND, NESTED, SCR, finished_rows, job_file, log, software_job
from support import COMMAND as SCRFLOW
from support import Background, figures, is_gone, scrflow, wait_until

from scrflow.pipeline import InputError, RunError, resume, run
from scrflow.pipeline.runs.checks.verdict import check

pytestmark = pytest.mark.long

ROWS = 2048


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    result = run(software_job(folder), folder / "store")
    assert result.interval[0] < SCR < result.interval[1]
    assert result.inner_paths == 1024 * 16
    assert len(set(finished_rows(folder))) == len(finished_rows(folder)) == ROWS
    assert not (folder / "scrflow-requests").exists()
    return json.loads(json.dumps(figures(result)))


def are_gone(pids):
    with suppress(psutil.NoSuchProcess):
        return is_gone(psutil.Process(int(pids[0]))) and (len(pids) == 1 or are_gone(pids[1:]))
    return len(pids) == 1 or are_gone(pids[1:])


def test_kills_of_the_program_a_worker_and_the_coordinator_repeat_no_finished_request(tmp_path, undisturbed):
    """One licence, so that two workers never have two programs. Each program that is held has a detached child."""
    job = job_file(tmp_path, f"command = {json.dumps(COMMAND)}\nlicences = 1", cluster='kind = "local"\nworkers = 2')

    def held(count):
        """Lets one more request finish before the next is held."""
        wait_until(lambda: len(log(tmp_path, "held")) >= count)
        assert len(log(tmp_path, "held")) == count
        (tmp_path / "hold").write_text(str(count + 1))
        return log(tmp_path, "held")[-1]

    (tmp_path / "hold").write_text("1")
    coordinator = Background([*SCRFLOW, "run", job], tmp_path / "coordinator")
    try:
        psutil.Process(int(held(1)[0])).kill()
        psutil.Process(int(held(2)[0])).parent().parent().kill()
        held(3)
        assert are_gone([pid for pids in log(tmp_path, "held")[:2] for pid in pids])
        coordinator.process.kill()
        wait_until(lambda: are_gone(log(tmp_path, "held")[-1]))
    finally:
        coordinator.end()
    coordinator = Background([*SCRFLOW, "run", job, "--cluster", "inline"], tmp_path / "again")
    try:
        last = held(4)
        coordinator.process.send_signal(signal.SIGTERM)
        assert coordinator.wait() == 75
        assert are_gone(last)
    finally:
        coordinator.end()
    (tmp_path / "hold").unlink()
    assert figures(resume(tmp_path / "job.zarr")) == undisturbed
    assert len(set(finished_rows(tmp_path))) == len(finished_rows(tmp_path)) == ROWS


def test_the_licences_are_used_and_never_passed(tmp_path, undisturbed):
    from distributed import Client

    (tmp_path / "slow").touch()
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 6, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", protocol="tcp://", **options) as client:
        result = run(software_job(tmp_path, NESTED | {"block_paths": 1000}, licences=3), tmp_path / "store", client)
    running, most = 0, 0
    for line in (tmp_path / "log.txt").read_text().splitlines():
        running += 1 if line.startswith("start") else -1
        most = max(most, running)
    assert 2 <= most <= 3
    assert max(len(seeds) - 1 for seeds in log(tmp_path, "start")) * 8 <= 1000
    assert figures(result) == undisturbed


def test_a_failure_shows_the_programs_output_and_keeps_the_request(tmp_path, undisturbed):
    (tmp_path / "fail").touch()
    with pytest.raises(RunError, match=r"(?s)exit status.*last of 2 runs.*reading assumptions.*server down") as failure:
        run(software_job(tmp_path, retries=1), tmp_path / "store")
    assert len(log(tmp_path, "start")) == 3 + 2
    (tmp_path / "fail").unlink()
    (again,) = [line for line in str(failure.value).splitlines() if "&&" in line]
    assert shlex.split(again)[1] == str(tmp_path)
    subprocess.run(again, shell=True, check=True)
    (tmp_path / "log.txt").write_text("")
    assert figures(resume(tmp_path / "store", changes={"model.retries": 0})) == undisturbed
    assert len(finished_rows(tmp_path)) == ROWS * 5 // 8


def test_a_program_that_hangs_is_ended_at_the_time_limit(tmp_path):
    (tmp_path / "hold").write_text("0")
    with pytest.raises(RunError, match=r"time limit of 0\.5 s"):
        run(software_job(tmp_path, timeout=0.5, retries=0), tmp_path / "store")
    assert all(map(are_gone, log(tmp_path, "held")))


def test_rows_that_are_left_out_or_nan_are_asked_for_again_alone(tmp_path, undisturbed):
    (tmp_path / "drop").touch()
    with pytest.raises(RunError, match=r'no number for 2 of 256 rows: "[a-z]+-1p1-3", "[a-z]+-1p1-7"'):
        run(software_job(tmp_path, retries=0), tmp_path / "store")
    assert figures(run(software_job(tmp_path), tmp_path / "store")) == undisturbed
    assert len(finished_rows(tmp_path)) == ROWS + 2 * 9


def test_damage_costs_a_request_only_if_both_the_chunk_and_the_answer_are_lost(tmp_path, undisturbed):
    job, store = software_job(tmp_path), tmp_path / "store"
    run(job, store)
    chunk = next(
        path for path in (store / "nested" / "values").rglob("*") if path.is_file() and path.name != "zarr.json"
    )
    chunk.write_bytes(b"x")
    assert figures(run(job, store)) == undisturbed
    next((store / "requests").glob("*.answer")).write_bytes(b"x")
    assert "corrupt" in scrflow("verify", store).stdout
    assert figures(run(job, store)) == undisturbed
    assert len(finished_rows(tmp_path)) == ROWS
    chunk.write_bytes(b"x")
    assert figures(run(job, store)) == undisturbed
    assert len(finished_rows(tmp_path)) == ROWS + ROWS // 8


def test_more_scenarios_ask_only_for_the_new_ones(tmp_path):
    run(job := software_job(tmp_path), tmp_path / "store")
    run(job.changed({"method.outer": 1500}), tmp_path / "store")
    assert len(finished_rows(tmp_path)) == 3000 + 16  # with the repeats


def test_check_tries_small_requests(tmp_path):
    verdict = check(software_job(tmp_path))
    assert [finding.status for finding in verdict.checks] == ["passed"] * 4
    assert [len(seeds) - 1 for seeds in log(tmp_path, "start")] == [10, 5]
    assert "model.value0 is 90" in str(check(software_job(tmp_path, value0=90.0)))
    failed = check(software_job(tmp_path, command=["perl", "-e", "print 'no licence'", "{request}", "{results}"]))
    assert not failed.passed
    assert "wrote no file" in str(failed)
    assert "no licence" in str(failed)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        ({"command": ["nowhere", *COMMAND[2:]]}, NESTED, 'no program "nowhere"'),
        ({"command": ["engine.pl", *COMMAND[2:]]}, NESTED, "Make it executable"),
        ({"command": COMMAND[:3]}, NESTED, "no argument holds"),
        ({"command": COMMAND, "exchange": "out"}, NESTED, "one way"),
        ({"exchange": "out", "licences": 2}, NESTED, "model.licences applies"),
        ({"risk_drivers": {"seed": {"base": 0.0}}}, NESTED, "column of that name"),
        ({"min_paths": 100}, NESTED, "min_paths is 100"),
        ({"max_rows": 2000}, NESTED, "2,048 rows"),
        ({}, NESTED | {"outer": 10**7}, "limit is 2,000,000"),
        ({}, NESTED | {"exchanges": 2}, "method.exchanges counts"),
        ({}, {"name": "mlmc", "budget": 10**5}, "outside software works with"),
        ({"exchange": "out"}, {"name": "nested", "budget": 10**5, "exchanges": 1}, "needs 2 hand-offs"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_anything_is_asked(tmp_path, model, method, message):
    with pytest.raises(InputError, match=message):
        run(software_job(tmp_path, method, **model), tmp_path / "store")
    assert [path.name for path in tmp_path.iterdir()] == ["engine.pl"]
