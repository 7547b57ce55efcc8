import datetime
import json
import shutil

import numpy as np
import pytest
from capital_cases import SLOPES, external_job, holds, is_near, linear_scr, linear_value, market, own_job
from outside_software import go_round, noisy, software_job
from scipy.special import ndtr
from support import NORMAL_VAR, scrflow

from scrflow.pipeline import InputError, Job, compare, open_run, resume, run
from scrflow.pipeline.results.summary import sections

TABLE = {
    "entity": "Example Life",
    "date": datetime.date(2026, 12, 31),
    "currency": "EUR m",
    "add_ons": {"operational": 30, "other": 5},
    "tax": {"rate": 0.25, "limit": 140},
    "risk_margin": 40,
}
SMALL = {"forecast": 4096}


def net(var, add_ons=35, rate=0.25, limit=140):
    return var + add_ons - min(rate * (var + add_ons), limit)


def linear_job(folder, method=None, value=None, **settings):
    return external_job(folder / "fit.csv", value or linear_value(), method=SMALL | (method or {}), **settings)


def table_of(result, title):
    (section,) = [section for section in sections(result) if section.title.startswith(title)]
    return [dict(zip(section.headings, row, strict=True)) for row in section.rows]


@pytest.mark.parametrize("limit", [140, 20])
def test_a_linear_insurer_has_the_closed_forms_in_every_row(tmp_path, limit):
    asked = {"what_if": {"levels": [0.9, 0.1], "moves": {"equity": 0.8}}}
    table = TABLE | {"tax": {"rate": 0.25, "limit": limit}}
    model = market() | {"value0": 250.0}
    result = run(linear_job(tmp_path, asked, model=model, balance_sheet=table, capital={"reverse_stress": True}))
    assert (result.entity, result.date, result.currency) == ("Example Life", "2026-12-31", "EUR m")
    assert (result.add_ons, result.tax, result.risk_margin) == (table["add_ons"], table["tax"], 40)
    lower, gain, moved = result.what_if
    cases = [(result.to_dict(), linear_scr(), 210), (moved, linear_scr(), 170)]
    for row, var, funds in [*cases, (lower, linear_scr() * 1.2815516 / NORMAL_VAR, 210)]:
        assert (row["net_scr"], row["own_funds"]) == pytest.approx((net(row["scr"], limit=limit), funds))
        assert row["tax_relief"] == pytest.approx(row["scr"] + 35 - row["net_scr"])
        assert row["solvency_ratio"] == pytest.approx(funds / row["net_scr"])
        assert is_near(row["net_scr"], row["net_scr_interval"], net(var, limit=limit))
        assert row["solvency_ratio_interval"] == pytest.approx([funds / end for end in row["net_scr_interval"][::-1]])
    assert (gain["tax_relief"], gain["net_scr"], gain["solvency_ratio"]) == (0, gain["scr"] + 35, None)
    assert result.reverse_stress["loss"] == pytest.approx(210)
    assert result.reverse_stress["chance"] == pytest.approx(ndtr(-210 * NORMAL_VAR / linear_scr()), rel=0.05)

    amounts = [row["amount"] for row in table_of(result, "From the VaR to the ratio")]
    assert (sum(amounts[:4]), sum(amounts[5:7])) == pytest.approx((amounts[4], amounts[7]))
    assert [row["net SCR"] for row in table_of(result, "Net SCR after")] == [lower["net_scr"], gain["net_scr"]]
    assert ("at its limit" in str(result)) == (limit == 20) and "before add-ons" not in str(result)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "nested", "outer": 4096, "inner": 16},
        {"name": "guided", "budget": 30_000},
        {"name": "mlmc", "outer": 4096, "inner": 4, "levels": 2},
        {"name": "lsmc", "outer": 4096, "degree": 1},
    ],
    ids=lambda method: method["name"],
)
def test_a_finished_store_takes_the_table_and_a_change_to_it_with_no_work(tmp_path, method):
    job, store = own_job(tmp_path, method=method, capital={"own_funds": 100}), tmp_path / "run.zarr"
    plain = run(job, store)
    assert (plain.net_scr, plain.tax_relief) == (None, None) and "before add-ons, tax and the risk margin" in str(plain)
    added = run(job.changed({"balance_sheet": TABLE}), store)
    changed = resume(store, changes={"balance_sheet.tax.limit": 2})
    for result, limit in ((added, 140), (changed, 2)):
        assert (result.blocks_computed, result.scr, result.interval) == (0, plain.scr, plain.interval)
        assert is_near(result.solvency_ratio, result.solvency_ratio_interval, 60 / net(5 * NORMAL_VAR, limit=limit))
    assert open_run(store).net_scr == changed.net_scr == pytest.approx(plain.scr + 33)
    run(job, store)
    assert open_run(store).net_scr is None


def test_software_by_hand_is_asked_nothing_for_the_table(tmp_path):
    job, store = software_job(tmp_path, {"budget": 10_000}, exchange="out"), tmp_path / "run.zarr"
    plain, _ = go_round(job, store, noisy)
    requests = sorted((tmp_path / "out").iterdir())
    assert run(job.changed({"balance_sheet": TABLE}), store).net_scr == pytest.approx(net(plain.scr))
    assert sorted((tmp_path / "out").iterdir()) == requests
    shutil.rmtree(tmp_path / "out")
    done = scrflow("resume", store, "--json", "--set=balance_sheet.date=2027-03-31", "--set=balance_sheet.tax.rate=0")
    found = json.loads(done.stdout)
    assert (found["date"], found["net_scr"], found["blocks_computed"]) == ("2027-03-31", plain.scr + 35, 0)


SIMULATED = """
    value0, today_dimension, value_is_own_funds = None, 1, True

    def inner(self, state, z):
        return 20 + 3 * state["x"] + 4 * state["y"] + 0 * z[0]

    def today(self, z):
        return 20 + 40 * z[0]

    def loss(self, state, value, value0):
        return value0 - value
"""


@pytest.mark.parametrize("method", [{"name": "nested", "inner": 2}, {"degree": 1, "correct": False, "name": "lsmc"}])
def test_the_ratio_holds_the_error_of_own_funds_when_a_large_add_on_hides_that_of_the_var(tmp_path, method):
    method = method | {"outer": 4096, "sampler": "random", "today_paths": 2**14}
    result = run(own_job(tmp_path, SIMULATED, method=method, balance_sheet={"add_ons": {"other": 1000}}))
    low, high = result.solvency_ratio_interval
    assert (high - low) / 2 * result.net_scr == pytest.approx(2.1 * result.value0_standard_error, rel=0.1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"tax": {"rate": 0.25}}, "balance_sheet.tax.limit: missing.*Both keys are required"),
        ({"tax": {"limit": 140}}, "balance_sheet.tax.rate: missing"),
        ({"tax": 0.25}, "balance_sheet.tax: expected a table.*rate = 0.25, limit = 140"),
        ({"tax": {"rate": 25, "limit": 140}}, "For 25%, write 0.25"),
        ({"tax": {"rate": 0.25, "limit": -140}}, "tax.limit: expected at least 0"),
        ({"tax": {"rate": 0.25, "limit": np.inf}}, "tax.limit: expected a finite number"),
        ({"add_ons": {"operational": -35}}, "add_ons.operational: expected at least 0"),
        ({"add_ons": {"a": 1e308, "b": 1e308}}, "add_ons.a: expected an amount of at most"),
        ({"add_ons": {" ": 1}}, "the name of each"),
        ({"add_ons": 35}, "add_ons: expected a table"),
        ({"risk_margin": np.nan}, "risk_margin: expected a finite number"),
        ({"date": "2026-02-30"}, "date: expected a date"),
        ({"date": "31/12/2026"}, "date: expected a date"),
        ({"date": 2026}, "date: expected a date"),
        ({"entity": "\x1b[2J"}, "entity: expected a line of text"),
        ({"own_funds": 250}, r"belongs under \[capital\]"),
    ],
)
def test_a_mistake_in_the_table_is_named(table, message):
    with pytest.raises(InputError, match=message):
        Job(model={"name": "put"}, balance_sheet=table)


def test_a_job_that_cannot_use_the_table_is_refused_before_any_work(tmp_path):
    for job, message in [
        (
            Job(model={"name": "savings"}, method={"name": "mean", "samples": 1024}, balance_sheet={}),
            "method mean gives no SCR",
        ),
        (linear_job(tmp_path, {"forecast": None}, model={}, balance_sheet={}), "no SCR without a real-world"),
        (own_job(tmp_path, balance_sheet=TABLE), "risk_margin: it comes off own funds, and those of Mine are not"),
        (linear_job(tmp_path, balance_sheet=TABLE, capital={"own_funds": 30, "reverse_stress": True}), "are -10 today"),
    ]:
        with pytest.raises(InputError, match=message):
            run(job, tmp_path / "run.zarr")
        assert not (tmp_path / "run.zarr").exists()


ITEMS = """
    value0, items = None, {"assets": 1, "bel": -1}

    def inner(self, state, z):
        return {"assets": 120 + 3 * state["x"] + 0 * z[0], "bel": 100 + 4 * state["y"] + z[0]}

    def today(self, z):
        return {"assets": 120 + 0 * z[0], "bel": 100 + z[0]}

    today_dimension = 1

    def loss(self, state, value, value0):
        return value0 - value
"""


def test_a_balance_sheet_with_both_sides_has_a_ratio_unasked(tmp_path):
    result = run(own_job(tmp_path, ITEMS, method={"name": "nested", "outer": 4096, "inner": 16}))
    assert is_near(result.solvency_ratio, result.solvency_ratio_interval, 20 / (5 * NORMAL_VAR))
    assert result.net_scr is None and "before add-ons, tax and the risk margin" in str(result)


def test_a_reverse_stress_loses_simulated_own_funds_after_each_risk_margin(tmp_path):
    job = own_job(tmp_path, ITEMS, method={"name": "lsmc", "outer": 4096}, capital={"reverse_stress": True})
    for margin in (8, 3):
        result = run(job.changed({"balance_sheet.risk_margin": margin}), tmp_path / "run.zarr")
        found = result.reverse_stress
        assert found["loss"] == result.own_funds == pytest.approx(20 - margin, abs=0.01) and result.blocks_computed
        assert found["chance"] == pytest.approx(ndtr((margin - 20) / 5), rel=0.1)


def test_minus_a_liability_is_not_own_funds(tmp_path):
    job = linear_job(tmp_path, model=market() | {"items": {"value": -1}}, balance_sheet={"add_ons": {"other": 35}})
    result = run(job)
    assert (result.own_funds, result.solvency_ratio, result.net_scr) == (None, None, result.scr + 35)
    assert run(job.changed({"capital.own_funds": 300})).solvency_ratio == pytest.approx(300 / result.net_scr)
    with pytest.raises(InputError, match="its items are all liabilities"):
        run(job.changed({"capital.reverse_stress": True}))


@pytest.fixture(scope="module")
def closes(tmp_path_factory):
    """The later one has 10% more risk and other terms, under which its relief has reached the limit."""
    folder = tmp_path_factory.mktemp("closes")
    later = TABLE | {"add_ons": {"operational": 45}, "tax": {"rate": 0.3, "limit": 44}, "risk_margin": 30}
    return {
        name: run(linear_job(folder, value=linear_value(slopes), **tables), folder / f"{name}.zarr")
        for name, slopes, tables in [
            ("bare", SLOPES, {}),
            ("first", SLOPES, {"balance_sheet": TABLE}),
            ("restated", SLOPES, {"balance_sheet": later}),
            ("later", 1.1 * SLOPES, {"balance_sheet": later, "capital": {"own_funds": 280}}),
            ("dollars", SLOPES, {"balance_sheet": TABLE | {"currency": "USD m"}}),
        ]
    }


def test_the_bridge_from_the_var_to_the_ratio_sums(closes):
    first, later = closes["first"], closes["later"]
    found = compare(first, later)
    steps, rise = found.reported_steps, 0.1 * first.scr
    of_terms = 0.25 * (1.1 * first.scr + 45) - 44
    assert [step["net_scr"] for step in steps] == pytest.approx([rise, 0, -rise / 4, 7.5, of_terms, 0, 0], abs=1e-9)
    assert [step["own_funds"] for step in steps] == pytest.approx([0, 0, 0, 0, 0, 30, 10])
    assert steps[0]["solvency_ratio"] == pytest.approx(210 / (first.net_scr + rise) - first.solvency_ratio)
    for name in ("net_scr", "own_funds", "solvency_ratio"):
        assert (found.before[name], found.after[name]) == (getattr(first, name), getattr(later, name))
        assert sum(step[name] for step in steps) == pytest.approx(found.after[name] - found.before[name])
    assert "balance_sheet" not in found.steps[0]["name"] and "From the change in the VaR to the ratio" in str(found)


def test_a_change_in_the_table_alone_is_not_called_noise(closes):
    found = compare(closes["first"], closes["restated"])
    assert (found.change, found.change_interval, found.steps) == (0, (0, 0), None)
    assert "The VaR is the same in both runs" in repr(found) and "own funds by +10.000, and that is not" in repr(found)
    assert "runs' noise" not in str(found)
    with pytest.raises(InputError, match="always gives its effect"):
        compare(closes["first"], closes["restated"], steps="balance_sheet.tax")
    assert "earlier run has no [balance_sheet]" in compare(closes["bare"], closes["first"]).warnings[0]
    other = compare(closes["first"], closes["dollars"])
    assert other.reported_steps is None and 'in "EUR m" and the later in "USD m"' in other.warnings[0]


def test_a_group_has_its_own_table_and_one_currency(closes):
    def group(*names):
        units = {name: {"store": closes[name].store} for name in names}
        model, method = {"name": "group", "units": units, **market()}, {"forecast": 4096}
        tables = {"capital": {"own_funds": 540}, "balance_sheet": TABLE, "cluster": {"kind": "inline"}}
        return Job(model=model, method=method, **tables)

    result = run(group("bare", "later"))
    assert holds(result.solvency_ratio_interval, 500 / net(2.1 * linear_scr()))
    assert ["do not count in the group" in line for line in result.inputs if "of unit" in line] == [False, True]
    with pytest.raises(InputError, match='first is in "EUR m", dollars is in "USD m"'):
        run(group("first", "dollars"))
