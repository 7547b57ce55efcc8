"""Plain sets of scenarios, their martingale tests, and what a result and its report say of the economy."""

import dataclasses
import json
import shutil
import tracemalloc
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

from scrflow.pipeline import Job, run
from scrflow.pipeline.cli import app
from scrflow.pipeline.methods.economy import economy_findings, with_economy
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.results.report.economy_plots import martingale_tests
from scrflow.pipeline.runs.preparation import prepare
from scrflow.tasks.actuarial.scenarios.economy import Economy, ScenarioTable
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.outside.plain_set import PlainSet

RATE = 0.025
JOB = """
[model]
name = "external"
command = ["perl", "engine.pl", "{request}", "{scenarios}", "{results}"]
risk_drivers.level = { base = 0.0, distribution = "normal", deviation = 0.006 }
risk_drivers.equity = { base = 1.0, distribution = "lognormal", deviation = 0.2 }
risk_drivers.equity_vol = { base = 0.2, distribution = "lognormal", deviation = 0.03 }
risk_drivers.rate_vol = { base = 1.0, distribution = "lognormal", deviation = 0.15 }
risk_drivers.lapse = { base = 1.0, distribution = "lognormal", deviation = 0.1 }

[model.economy]
curve = "curve.csv"
years = 5
rates = { speed = 0.02, volatility = 0.008 }
funds = { equity = 0.2 }
terms = [10]
drivers.level = { curve = { 1 = 1.0 } }
drivers.equity = { index = "equity" }
drivers.equity_vol = { volatility = "equity" }
drivers.rate_vol = { volatility = "rate" }

[capital]
stresses.crash = { equity = 0.6, level = -0.01, lapse = 1.2 }

[cluster]
kind = "inline"
"""
ENGINE = r"""
my ($request, $scenarios, $results) = @ARGV;
open(my $in, "<", $scenarios) or die; open(my $out, ">", $results) or die; print $out "id,value\n";
while (<$in>) {
    my ($id, $time, $deflator, $bond, $equity) = split /,/;
    print $out "$id,", $deflator * ($equity < 1 ? $equity - 1 : 0), "\n" if $time eq "5";
}
"""


@pytest.fixture
def job(tmp_path):
    spots = "".join(f"{maturity},{np.expm1(RATE)}\n" for maturity in range(1, 71))
    (tmp_path / "curve.csv").write_text(f"maturity,spot\n{spots}")
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def source_of(job, **economy):
    changes = {f"model.economy.{key}": value for key, value in economy.items()}
    return prepare(Job.from_file(job, changes)).problem.valuer.software.economy


def scenarios(job, out, *options):
    return CliRunner().invoke(app, ["scenarios", str(job), "--out", str(job.parent / out), *options])


@pytest.fixture
def drifting(monkeypatch):
    """Funds that earn 0.2% a year too much."""
    sound = Economy.simulate

    def simulate(*arguments):
        growth = sound(*arguments)
        return dataclasses.replace(growth, funds={name: logs + 0.002 for name, logs in growth.funds.items()})

    monkeypatch.setattr(Economy, "simulate", simulate)


def test_the_printed_test_is_of_the_written_set_which_shares_its_normals_with_the_base(job):
    assert scenarios(job, "base.csv", "--simulations", "1001").exit_code == 0
    done = scenarios(job, "crash.fac", "--simulations", "1001", "--stress", "crash")
    assert done.exit_code == 0 and "Passed." in done.output and "does not depend on lapse" in done.output
    base, crash = (pd.read_csv(job.with_name(name)) for name in ("base.csv", "crash.fac"))
    assert crash.id.tolist() == np.repeat(np.arange(1, 1002), 6).tolist()
    assert crash[crash.time == 5].equity.is_unique
    np.testing.assert_allclose(crash.equity, base.equity * 0.6 * np.exp(-0.01 * base.time), rtol=1e-5)
    for name, ratios in {
        "deflator": crash.deflator * np.exp((RATE - 0.01) * crash.time),
        "10-year bond": crash.deflator * crash.zcb_10 * np.exp((RATE - 0.01) * (crash.time + 10)),
        "equity fund": crash.deflator * crash.equity / 0.6,
    }.items():
        (line,) = [line for line in done.output.splitlines() if line.startswith(name)]
        mean, year, _ = map(float, line.split()[-3:])
        assert mean == pytest.approx(ratios[crash.time == year].mean(), abs=6e-6)


def test_a_small_drift_fails_the_command_and_warns_in_a_result(job, drifting):
    done = scenarios(job, "set.csv")
    assert done.exit_code == 1 and "Failed. The mean of the equity fund" in done.output
    source = source_of(job)
    found = with_economy(Findings(), source, np.empty((0, 5)), None, 1)
    assert [asset["verdict"] for asset in found.economy["martingale_tests"][0]["assets"]] == [*["passed"] * 2, "failed"]
    assert len(found.warnings) == 1 and "equity fund" in found.warnings[0]


@pytest.mark.parametrize(
    ("driver", "level", "asset"), [("level", 0.0001, "deflator"), ("equity", 0.999, "equity fund")]
)
def test_scenarios_that_ignore_a_small_stress_fail(job, monkeypatch, driver, level, asset):
    source, sound = source_of(job), ScenarioSource.table
    base = np.array([list(source.space.base.values())])
    monkeypatch.setattr(ScenarioSource, "table", lambda self, inputs, addresses: sound(self, base, addresses))
    test = PlainSet(source, source.space.base | {driver: level}, 1024, 1).test()
    assert test.verdict() == "failed" and test.gaps[test.names.index(asset)].max() > 1


def test_a_volatile_fund_passes_only_as_far_as_it_can_be_tested(job):
    source = source_of(job, years=50)
    tests = [PlainSet(source, source.space.base | {"equity_vol": 0.3}, 1000, seed).test() for seed in range(40)]
    assert {test.verdict() for test in tests} == {"passed in part"}
    assert all(test.summary.startswith("Passed up to year") and test.reaches[-1] < 25 for test in tests)
    # The deflator is hardly skewed, so its band is Student's limit, 5.5, times its true standard error.
    means, bands = np.array([(test.means[0, 10], test.bands[0, 10]) for test in tests]).T
    assert 4 < bands.mean() / means.std() < 8


@pytest.mark.parametrize("simulations", [1, 2, 33])
def test_a_few_simulations_show_nothing(job, simulations):
    done = scenarios(job, "set.csv", "--simulations", str(simulations))
    assert done.exit_code == 0 and "Inconclusive" in done.output
    assert pd.read_csv(job.with_name("set.csv")).id.nunique() == simulations


def test_pieces_change_no_mean_and_bound_the_memory(job, monkeypatch):
    source = source_of(job)

    def tested(simulations):
        tracemalloc.start()
        test = PlainSet(source, source.space.base, simulations, 1).test()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return test, peak

    whole, whole_peak = tested(2**17)
    monkeypatch.setattr(ScenarioSource, "piece", 1024)
    cut, cut_peak = tested(2**17)
    np.testing.assert_allclose([cut.means, cut.bands], [whole.means, whole.bands], rtol=1e-6, atol=1e-9)
    assert cut_peak < whole_peak / 2


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("curve.csv", [], "is there already"),
        ("set.xlsx", [], "plain text"),
        ("absent/set.csv", [], "a folder that exists"),
        ("set.csv", ["--stress", "crsh"], 'Did you mean "crash"'),
        ("set.csv", ["--driver", "equty=0.7"], 'Did you mean "equity"'),
        ("set.csv", ["--driver", "equity=-0.3"], "not its change"),
        ("set.csv", ["--driver", "equity_vol=30"], "not in per cent"),
        ("set.csv", ["--driver", "level=nan"], "cannot take"),
        ("set.csv", ["--driver", "equity"], "NAME=LEVEL"),
        ("set.csv", ["--simulations", "0"], "1 to 10,000,000"),
        ("set.csv", ["--simulations", "10000000"], "fewer --simulations"),
    ],
)
def test_bad_input_is_refused_and_changes_no_file(job, monkeypatch, out, options, message):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**8))
    before = {file: file.read_bytes() for file in job.parent.iterdir()}
    done = scenarios(job, out, *options)
    assert done.exit_code == 2 and message in done.output
    assert {file: file.read_bytes() for file in job.parent.iterdir()} == before


def test_a_job_needs_an_economy_and_a_file_is_replaced_when_asked(job):
    job.with_name("set.csv").write_text("mine")
    assert scenarios(job, "set.csv", "--overwrite", "--simulations", "1").exit_code == 0
    assert job.with_name("set.csv").read_text().startswith("id,time")
    job.write_text('[model]\nname = "equity-linked"\n')
    assert "no [model.economy]" in scenarios(job, "other.csv").output


def test_the_jobs_layout_is_written_and_its_own_terms_are_tested(job):
    job.write_text(JOB.replace("terms = [10]", 'layout = "wide"\nvariables = [{ kind = "spot", terms = [3] }]'))
    done = scenarios(job, "set.csv", "--simulations", "100")
    assert "3-year bond" in done.output and "10-year" not in done.output
    written = pd.read_csv(job.with_name("set.csv"))
    assert written.id.tolist() == list(range(1, 101)) and written["0"].tolist() == pytest.approx([np.expm1(RATE)] * 100)


def test_the_most_extreme_rows_are_tested(job):
    rows = np.array(
        [
            [0.001, 0.9, 0.21, 1.1, 3.0],
            [-0.02, 0.5, 0.2, 1.0, 1.0],
            [0.015, 1.5, 0.1, 0.5, 1.0],
            [0.0, 1.0, 0.3, 0.9, 1.0],
            [0.0, 1.0, 0.25, 1.6, 1.0],
        ]
    )
    found = economy_findings(source_of(job), rows, 1)
    assert {test["name"]: list(test["drivers"].values()) for test in found["martingale_tests"]} == {
        "base": [0.0, 1.0, 0.2, 1.0],
        "lowest rates, lowest index": rows[1, :4].tolist(),
        "highest rates": rows[2, :4].tolist(),
        "highest fund volatility": rows[3, :4].tolist(),
        "highest rate volatility": rows[4, :4].tolist(),
    }
    assert {test["verdict"] for test in found["martingale_tests"]} == {"passed"}
    assert found["spot_rates"] == pytest.approx([np.expm1(RATE)] * 5)
    json.dumps(found, allow_nan=False)


def test_prices_that_are_no_numbers_fail_and_can_be_stored_and_drawn(job, monkeypatch):
    monkeypatch.setattr(ScenarioTable, "index", lambda self, fund: -self.discount_factors)
    found = economy_findings(source_of(job), np.empty((0, 5)), 1)
    assert "not a positive number" in found["martingale_tests"][0]["summary"]
    result = SimpleNamespace(economy=json.loads(json.dumps(found, allow_nan=False)))
    assert martingale_tests(result).axes[0].get_title() == "Base\nfailed"


@pytest.mark.long
def test_a_run_reports_its_economy(job):
    fund = "<b>=1+$x$"
    job.with_name("engine.pl").write_text(ENGINE)
    job.with_name("quotes.csv").write_text("expiry,2,10\n1,75.94,69.23\n5,77.09,71.15\n10,73.26,68.06\n")
    text = JOB.replace("speed = 0.02, volatility = 0.008", 'swaptions = "quotes.csv"')
    job.write_text(text.replace("equity = 0.2 }", f'equity = 0.2, "{fund}" = 0.1 }}') + "[method]\nbudget = 20_000\n")
    result = run(job, job.with_name("store"))
    tests, fit = result.economy["martingale_tests"], result.economy["calibration"]
    assert len(tests) > 3 and f"Martingale tests {len(tests)} passed" in " ".join(str(result).split())
    assert {"swaption_fit", "martingale_tests"} <= set(result.plots())
    page = result.report(job.with_name("report.html")).read_text("utf-8")
    assert "lowest index" in page and "Calibration to swaptions" in page and fund not in page
    book = openpyxl.load_workbook(result.report(job.with_name("report.xlsx")))
    quotes = np.array(list(book["Swaption fit"].values)[4:])
    assert sorted(quotes[:, 2]) == pytest.approx([68.06, 69.23, 71.15, 73.26, 75.94, 77.09])
    assert np.sqrt(np.mean(quotes[:, 4] ** 2)) == pytest.approx(1e4 * fit["rms_error"])
    means = [row[3] for row in list(book["Martingale means by year"].values)[4:]]
    assert means == pytest.approx([mean for test in tests for asset in test["assets"] for mean in asset["means"]])
