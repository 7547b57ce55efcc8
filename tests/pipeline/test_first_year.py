"""A model that ages, under the methods for one year."""

import numpy as np
import pytest
from saver import DRIVERS, ITEMS, changing_step, fees, saver, true_scr, value_today
from support import FIGURES, job, own_model

from scrflow.pipeline import InputError, Job, compare, run
from scrflow.pipeline.runs.preparation import prepare

SIZES = {
    "guided": {"tolerance": 0.02},
    "nested": {"outer": 8192, "inner": 32},
    "lsmc": {"outer": 4096, "inner": 4},
    "mlmc": {"budget": 400_000},
}
EXACT = "def exact(self, state{}):\n    return self.fees(state, {}) - self.expenses({})\n"


def saver_job(folder, methods="", method="guided", parameters=None, settings=None, **tables):
    return Job(
        model={"factory": saver(folder, methods), **(parameters or {})},
        method={"name": method, **SIZES.get(method, {}), **(settings or {})},
        **{"cluster": {"kind": "inline"}, **tables},
    )


def is_near(value, interval, truth):
    """Within twice the half-width, which is itself small."""
    width = interval[1] - interval[0]
    return abs(value - truth) <= width + 1e-9 and width < 0.2 * true_scr()


@pytest.mark.parametrize("years", [1, 8])
@pytest.mark.parametrize("method", SIZES)
def test_every_method_finds_the_first_years_scr(tmp_path, method, years):
    result = run(saver_job(tmp_path, method=method, parameters={"years": years}))
    assert is_near(result.scr, result.interval, true_scr(years))
    assert result.value0 == pytest.approx(value_today(years), abs=5 * result.value0_standard_error)
    assert not any("moves no value" in warning for warning in result.warnings)


@pytest.mark.parametrize("exact", [EXACT.format("", 1, 1), EXACT.format(", year", "year", "year")])
def test_a_closed_form_is_that_of_year_1(tmp_path, exact):
    result = run(saver_job(tmp_path, f"value0 = {value_today()}\n{exact}", "exact", settings={"outer": 2**15}))
    assert is_near(result.scr, result.interval, true_scr()) and result.value0 == value_today()


def test_the_mean_is_todays_value(tmp_path):
    result = run(saver_job(tmp_path, "inner_times = [1.0]", "mean", settings={"samples": 2**14}))
    assert result.mean == pytest.approx(value_today(), abs=0.01)


def test_a_random_discount_applies_to_the_value_and_the_cash_flow(tmp_path):
    z = np.random.default_rng(0).standard_normal((2, 2**20))
    expenses, factor = fees() - value_today(), np.exp(0.3 * z[1] - 0.045)
    losses = fees() * (1 - np.exp(0.03 + 0.2 * z[0])) + expenses * (factor - 1)
    result = run(saver_job(tmp_path, parameters={"wobble": 0.3}))
    assert is_near(result.scr, result.interval, np.quantile(losses, 0.995)) and result.scr > 1.2 * true_scr()


def test_a_state_needs_no_discount_or_cash_flow_and_may_have_a_plain_number(tmp_path):
    methods = """
        def __init__(self):
            self.years, self.start = 3, {"x": 1, "share": 2}
        def step(self, state, z, year, pricing=False):
            return {"x": state["x"] + z[0], "share": 2}
        def inner(self, state, z, year):
            return state["share"] * state["x"] + z[0]
    """
    result = run(saver_job(tmp_path, methods))
    assert is_near(result.scr, result.interval, 2 * 2.575829)


@pytest.mark.parametrize(("years", "is_stated"), [(1, False), (8, False), (8, True)])
def test_items_are_discounted_and_the_cash_flow_is_one_more(tmp_path, years, is_stated):
    stated = f"value0 = {{'fees': {fees(years)}, 'expenses': {fees(years) - value_today(years)}}}" if is_stated else ""
    result = run(saver_job(tmp_path, ITEMS + stated, parameters={"years": years}))
    assert is_near(result.scr, result.interval, true_scr(years))
    fund = 100 * (1 - true_scr(years) / fees(years))  # discounted, and before the fee
    rows, paid = {row["item"]: row for row in result.balance_sheet}, 2 * np.exp(-0.04)
    expected = {"fees": fees(years) - 0.95 * fund * fees(years - 1) / 100, "expenses": -paid}
    for name, part in (expected | {"cash_flow": paid - 0.05 * fund}).items():
        assert rows[name]["contribution"] == pytest.approx(part, abs=0.02 * true_scr(years) + 0.01)


def test_policies_share_the_loss(tmp_path):
    methods = """
        policies = ["fees", "expenses"]
        def inner(self, state, z, year):
            return np.array([super().inner(state, z, year) + self.expenses(year), 0 * z[0] - self.expenses(year)])
        def policy_loss(self, state, values, value0):
            flows = np.array([state["cash_flow"] + 2, 0 * state["cash_flow"] - 2])
            return value0[:, None] - state["discount"] * (values + flows)
    """
    result = run(saver_job(tmp_path, methods, "nested"))
    assert [row["scr"] for row in result.groups] == pytest.approx([result.scr, 0], abs=1e-6)


def test_its_own_outer_and_loss_are_kept(tmp_path):
    methods = """
        def outer(self, z):
            return self.step({name: x + 0 * z[0] for name, x in self.start.items()}, z, 0, pricing=True)
        def loss(self, state, value, value0):
            return 2 * (value0 - state["discount"] * (value + state["cash_flow"]))
    """
    result = run(saver_job(tmp_path, methods))
    assert is_near(result.scr, result.interval, 2 * fees() * (1 - np.exp(-0.02 - 0.2 * 2.575829)))


@pytest.mark.parametrize(
    "methods",
    [
        "step, start, years = 0.25, 2027, 10",
        "@property\ndef step(self):\n    raise ValueError",
        "start, years = {'x': 0.0}, 10\ndef step(self, *arguments, **keys):\n    raise ValueError",
        "start, years = {'x': 0.0}, 10\ndef step(self, x, z, year):\n    raise ValueError\n"
        "def inner(self, state, z, year=0):\n    return state['x'] + self.noise * z[0] + year",
    ],
)
def test_a_one_year_model_may_use_the_same_names(tmp_path, methods):
    plain, named = (run(job(own_model(tmp_path, own))) for own in ("", methods))
    assert [getattr(named, name) for name in FIGURES] == [getattr(plain, name) for name in FIGURES]


def test_stresses_and_risks_move_the_cash_flow_with_its_driver(tmp_path):
    result = run(saver_job(tmp_path, DRIVERS, capital={"by_risk": True, "stresses": {"crash": {"fund": 57.0}}}))
    (risk,), (stress,) = result.risks, result.stresses
    at_base = fees() * (1 - np.exp(0.03))
    assert is_near(risk["standalone"], risk["standalone_interval"], true_scr() - at_base)
    assert is_near(stress["loss"], stress["loss_interval"], fees() * (1 - 0.6 * np.exp(-0.04)) - at_base)


@pytest.mark.parametrize("method", ["guided", "lsmc"])
def test_entries_that_are_tied_may_be_one_risk(tmp_path, method):
    result = run(saver_job(tmp_path, method=method, capital={"risks": {"market": ["fund", "cash_flow"]}}))
    risks, alone = {row["name"]: row for row in result.risks}, true_scr() - fees() * (1 - np.exp(0.03))
    assert risks["discount"]["standalone"] == pytest.approx(0, abs=1e-9)
    for figure in ("standalone", "contribution"):
        assert is_near(risks["market"][figure], risks["market"][f"{figure}_interval"], alone)


@pytest.mark.parametrize(
    "cash_flow",
    [
        "after['cash_flow']",
        "after['cash_flow'] + z[1]",
        "np.minimum(after['fund'] - 50, 0)",
        "-1.0 * (after['fund'] < 60)",
    ],
)
@pytest.mark.parametrize("capital", [{"by_risk": True}, {"stresses": {"crash": {"fund": 57.0}}}])
def test_a_driver_is_not_moved_without_what_follows_from_it(tmp_path, capital, cash_flow):
    with pytest.raises(InputError, match=r"step\(\) ties fund, cash_flow together.*state_at"):
        prepare(saver_job(tmp_path, changing_step(f"after['cash_flow'] = {cash_flow}"), capital=capital))


def test_a_cash_flow_with_a_normal_of_its_own_is_a_risk(tmp_path):
    result = run(saver_job(tmp_path, changing_step("after['cash_flow'] = z[1]"), capital={"by_risk": True}))
    row = next(row for row in result.risks if row["name"] == "cash_flow")
    assert is_near(row["standalone"], row["standalone_interval"], np.exp(-0.04) * 2.575829)


@pytest.mark.long
def test_two_runs_are_compared(tmp_path):
    stores = [tmp_path / f"{years}.zarr" for years in (8, 4)]
    for store, years in zip(stores, (8, 4), strict=True):
        run(saver_job(tmp_path, DRIVERS, parameters={"years": years}), store=store)
    found = compare(*stores)
    assert sum(step["change"] for step in found.steps) == pytest.approx(true_scr(4) - true_scr(8), rel=0.05)


@pytest.mark.long
def test_workers_give_the_same_figures(tmp_path):
    here, there = (run(saver_job(tmp_path, ITEMS, cluster=own)) for own in ({"kind": "inline"}, {"workers": 2}))
    assert [getattr(here, name) for name in FIGURES] == [getattr(there, name) for name in FIGURES]


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("step = None", r"has no method step\(\)\. A model that ages has"),
        ("def __init__(self):\n    self.years = 3", "has no `start`"),
        ("def __init__(self):\n    self.start = {'fund': 1.0}", "has no `years`"),
        ("outer_dimension = None", "has no `outer_dimension`"),
        ("outer_dimension = 0", r"normals that step\(\) takes"),
        ("def step(self, state, z, year):\n    return state", r"step\(\) that does not take .*`pricing`"),
        ("def inner(self, state, z):\n    return z[0]", r"inner\(\) that does not take `year`"),
        ("def __init__(self):\n    super().__init__(2.5)", "years must be the length of the run-off"),
        (changing_step("del after['discount']"), r"step\(\) .* lost the entry 'discount'"),
        (changing_step("after['age'] = z[0]"), r"step\(\) .* returned 'age' in year 0, which `start` lacks"),
        (changing_step("after['fund'] -= after['fund'].mean()"), r"step\(\) mixes scenarios"),
        (changing_step("after['discount'] = -1"), "`discount` that is not above 0"),
        ("def inner(self, state, z, year):\n    return z[0] / year", r"inner\(\) .*\(year = 0\) returned an infinite"),
        ("def outer(self, z):\n    return {'fund': z[0]}", "did not return 'discount', which `start` has"),
        (ITEMS + "items = {'cash_flow': 1}", "Give the item another name"),
    ],
)
def test_a_faulty_model_is_refused_before_any_work(tmp_path, methods, message):
    with pytest.raises(InputError, match=message):
        prepare(saver_job(tmp_path, methods))


@pytest.mark.parametrize("methods", ["", "def __init__(self, horizon):\n    super().__init__()"])
def test_the_horizon_is_one_step(tmp_path, methods):
    with pytest.raises(InputError, match=r"ages by step\(\), a year at a time"):
        prepare(saver_job(tmp_path, methods, risk={"horizon": 2}))
