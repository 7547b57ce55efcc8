"""`scrflow check`: what it catches, what it lets pass, and what it foresees."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import MODEL, job, own_job_file, own_model, scrflow

from scrflow.pipeline import InputError, Job, run
from scrflow.pipeline.runs.checks.values import compare
from scrflow.pipeline.runs.checks.verdict import check

EXAMPLES = sorted((Path(__file__).parents[2] / "pipeline" / "examples").glob("*.toml"))
NEED_USERS_FILES = ("external", "group", "software")  # they name files, stores or a program that must be made first
TODAY = "today_dimension = 1\ndef today(self, z):\n    return z[0] + {}\n"
EXACT = "def exact(self, state):\n    return state['x'] + {}\n"


def statuses(verdict):
    return {finding.name: finding.status for finding in verdict.checks}


@pytest.mark.parametrize(("gap", "status"), [(0, "passed"), (0.05, "failed")])
@pytest.mark.parametrize(("name", "part"), [("closed form", EXACT), ("today's value", TODAY)])
def test_stated_values_are_held_to_the_simulation(tmp_path, name, part, gap, status):
    assert statuses(check(job(own_model(tmp_path, part.format(gap)))))[name] == status


@pytest.mark.parametrize("paths", [64, 1024])
@pytest.mark.parametrize(
    ("payoff", "mean"),
    [(lambda z: z, 0.0), (lambda z: 1.0 * (z > 3.090232), 0.001), (lambda z: np.exp(1.5 * z - 1.125), 1.0)],
)
def test_false_alarms_are_rare_even_for_skewed_payoffs(payoff, mean, paths):
    random, stated = np.random.default_rng(1), np.full(8, mean)
    found = [compare("", "", "", stated, payoff(random.standard_normal((8, paths))), [""]) for _ in range(1500)]
    assert sum(finding.status == "failed" for finding in found) <= 1


@pytest.mark.parametrize(("method", "status"), [("guided", "failed"), ("nested", "warning")])
def test_a_nan_far_out_matters_to_guided(tmp_path, method, status):
    factory = own_model(tmp_path, "def outer(self, z):\n    return {'x': np.sqrt(6.5 + z[0])}")
    verdict = check(job(factory, method))
    assert (statuses(verdict)["finite values"], statuses(verdict)["far scenarios"]) == ("passed", status)
    assert "NaN" in str(verdict) and "np.sqrt(6.5" in str(verdict)


def test_a_nan_in_one_scenario_of_a_few_hundred_is_found(tmp_path):
    with pytest.raises(InputError, match="NaN"):
        check(job(own_model(tmp_path, "def loss(self, state, value, value0):\n    return np.log(2.6 + state['x'])")))


def test_no_check_passes_on_a_few_scenarios_or_paths(tmp_path):
    slow = "def inner(self, state, z):\n    time.sleep(0.002 * z[0].size)\n    return state['x'] + z[0]"
    verdict = check(job(own_model(tmp_path, slow)))
    assert (statuses(verdict)["finite values"], "it takes 1,024 to pass" in str(verdict)) == ("skipped", True)
    noise = np.random.default_rng(2).standard_normal((1, 8192))
    found = [compare("", "", "", np.array([1.0]), 1 + 5 * noise[:, :paths], [""]).status for paths in (64, 8192)]
    assert found == ["skipped", "passed"]


def test_a_model_that_draws_as_it_is_built_fails(tmp_path):
    factory = own_model(tmp_path, "def __init__(self):\n    self.pause, self.noise = 0, np.random.rand()")
    assert statuses(check(job(factory)))["determinism"] == "failed"


def test_a_huge_job_on_a_slow_model_is_timed_from_a_few_paths(tmp_path):
    slow = (
        "def inner(self, state, z):\n"
        "    time.sleep(0.002 * z[0].size)\n"
        "    with open(__file__ + '.paths', 'a') as log:\n"
        "        print(z[0].size, file=log)\n"
        "    return state['x'] + z[0]"
    )
    asked = job(own_model(tmp_path, slow), outer=10**6, inner=1000)
    costs = check(asked.changed({"cluster": {"kind": "slurm", "jobs": 5, "cores": 4}})).costs
    assert np.loadtxt(tmp_path / "mine.py.paths").sum() < 3000
    assert 1.5e6 < costs.core_seconds < 1e7  # truly 2e6, and a difference of two timings errs both ways
    assert costs.seconds == pytest.approx(costs.core_seconds / 20, rel=0.5)
    assert costs.block_seconds <= 61 and costs.useful_cores > 1000 and not costs.advice
    stated = check(asked.changed({"method.block_paths": 10**6})).costs
    assert stated.block_seconds > 1000 and "Leave method.block_paths out" in stated.advice[0]


def test_the_store_size_is_that_of_a_run(tmp_path):
    asked = job("put", outer=5000, inner=200, output={"keep": "paths"})
    run(asked, tmp_path / "run.zarr")
    written = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert check(asked).costs.store_bytes == pytest.approx(written, rel=0.15)
    assert "free" in check(asked, free_bytes=written // 2).warnings[0]


@pytest.mark.parametrize(("parameters", "warned"), [({"table": ".qx.csv"}, False), ({}, True)])
def test_a_life_table_is_echoed_and_must_travel(tmp_path, monkeypatch, parameters, warned):
    """A hidden file travels only if a key names it."""
    monkeypatch.chdir(tmp_path)
    Path(".qx.csv").write_text("age,qx\n65,0.012\n66,0.013\n")
    Path("mine.py").write_text(
        f"from scrflow.pipeline.actuarial import read_life_table\n{MODEL}"
        "def make(table='.qx.csv'):\n    return Mine(read_life_table(table).qx[0])"
    )
    verdict = check(job("mine.py:make", parameters=parameters))
    assert verdict.inputs.count("Source: mine.py.") == verdict.inputs.count("At age 65, qx is 0.012.") == 1
    assert any("not copied" in line for line in verdict.warnings) == warned


@pytest.mark.parametrize("file", [f for f in EXAMPLES if f.stem not in NEED_USERS_FILES], ids=lambda file: file.stem)
def test_every_example_passes(file):
    verdict = check(Job.from_file(file))
    assert verdict.passed and verdict.costs.core_seconds > 0, str(verdict)


def test_the_command_exits_2_on_a_disagreement_and_leaves_nothing(tmp_path):
    file = own_job_file(tmp_path, TODAY.format(1), tables='[cluster]\nkind = "slurm"')
    done = scrflow("check", file, "--json", "--set", "model.noise=2", cwd=tmp_path)
    assert (done.returncode, json.loads(done.stdout)["passed"]) == (2, False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "mine.py"]
