import json
import subprocess
import sys

import pytest
from support import figures, own_job_file, scrflow, scrflow_json

from scrflow.pipeline import Job, run

pytestmark = pytest.mark.long


def test_the_same_bits_inline_on_one_worker_and_on_three(tmp_path):
    for name, size in (("nested", "method.inner=100"), ("lsmc", "method.outer=1_500_000")):
        file = tmp_path / f"{name}.toml"
        file.write_text(scrflow("example", name).stdout)
        inline, one, three = (
            scrflow_json("run", file, "--set", size, "--store", tmp_path / f"{name}{i}", *where)
            for i, where in enumerate([("--cluster", "inline"), ("--workers", 1), ("--workers", 3)])
        )
        assert figures(inline) == figures(one) == figures(three)


def test_run_status_resume_and_verify(tmp_path):
    file = own_job_file(tmp_path, "print('chatter')\nos.system('echo more chatter')")
    done = scrflow("run", file.name, "--json", cwd=tmp_path)
    first = json.loads(done.stdout)
    assert "40/40 blocks" in done.stderr
    assert (first["blocks_computed"], first["blocks_reused"], first["inner_paths"]) == (40, 0, 40_000)

    store = tmp_path / "job.zarr"
    text = scrflow("status", store).stdout
    for expected in ("finished", "40 of 40 blocks", f"{first['scr']:.5f}", "outer sampling, inner bias"):
        assert expected in text
    assert scrflow("verify", store).returncode == 0
    (store / "nested/x/c/3").write_bytes(b"")
    found = scrflow("verify", store)
    assert (found.returncode, found.stdout.split()[:2]) == (1, ["truncated", "nested/x/c/3"])
    (tmp_path / "mine.py").unlink()
    again = scrflow_json("resume", store, "--workers", 1)
    assert (again["blocks_computed"], figures(again)) == (1, figures(first))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "job.toml", "--set", "method.outre=5"], 'Did you mean "outer"'),
        (["run", "job.toml", "--set", "outer"], "expected KEY=VALUE"),
        (["run", "job.toml", "--cluster", "locl"], "--cluster: expected"),
        (["run", "absent.toml"], "No such file"),
        (["resume", "absent"], "no scrflow store"),
        (["status", "."], "not a scrflow store"),
        (["example", "nestd"], 'Did you mean "nested"'),
    ],
)
def test_bad_input_exits_2_with_no_traceback(tmp_path, arguments, message):
    own_job_file(tmp_path)
    done = scrflow(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "mine.py"]


def test_a_fault_on_a_worker_shows_the_users_line(tmp_path):
    faulty = "def inner(self, state, z):\n    assert state['x'].max() < 2.9, 'off the table'\n    return z[0]"
    done = scrflow("run", own_job_file(tmp_path, faulty), "--json")
    assert (done.returncode, done.stdout) == (1, "")
    for expected in ("Mine.inner() for scenario", "mine.py, line 23", "assert state['x'].max() < 2.9", "3 attempts"):
        assert expected in done.stderr
    assert "Traceback" not in done.stderr


def test_python_runs_on_local_workers_from_a_script_with_no_main_guard(tmp_path):
    file = own_job_file(tmp_path)
    (tmp_path / "script.py").write_text("from scrflow.pipeline import run\nprint(repr(run('job.toml').scr))")
    printed = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert float(printed.stdout) == run(Job.from_file(file, {"cluster.kind": "inline"})).scr
    # On a busy machine the workers take long enough to start for the run to say so.
    said = set(printed.stderr.splitlines()) - {"No workers. Waiting for local workers to start."}
    assert said == {"Copied into the store (source): mine.py."}


def test_help_imports_nothing_heavy():
    code = "import sys, scrflow.pipeline.cli; print({'numpy', 'numba', 'dask', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
