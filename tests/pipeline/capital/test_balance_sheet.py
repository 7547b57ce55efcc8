"""A linear insurer with two funds. Its drivers are normal, so each line's mean at the VaR is known."""

import dataclasses
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm
from support import NORMAL_VAR

from scrflow.pipeline import InputError, Job, run
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.tasks.capital.allocation import WIDTH, Allocate, Shrinking, Simulated, Window
from scrflow.tasks.stage import PROXY_LOSS, Valuations

SOURCE = """\
import numpy as np
from scrflow.pipeline.actuarial import driver_space

class Linear:
    items = {"assets": 1, "best_estimate": -1, "debt": -0.5}
    policies = ("life", "pensions")
    inner_dimension = 2

    def __init__(self, noise=20.0):
        normal = {"base": 0.0, "distribution": "normal", "deviation": 1.0}
        self.driver_space = driver_space({"fund": normal, "rate": normal}, {"pairs": [["fund", "rate", 0.3]]})
        self.noise = noise

    def sheet(self, d, noise):
        x, y = d["fund"], d["rate"]
        return {
            "assets": np.array([1000 + 50 * x - 20 * y, 3000 + 10 * x - 150 * y]),
            "best_estimate": [800 + 20 * x, 2700 - 180 * y + noise],
            "debt": 100 - 4 * y,
        }

    def inner(self, d, z):
        return self.sheet(d, self.noise * z[0] * np.exp(z[1] / 4))

    def exact(self, d):
        return self.sheet(d, 0)
"""
LINES = [
    ("assets", "life"),
    ("assets", "pensions"),
    ("best_estimate", "life"),
    ("best_estimate", "pensions"),
    ("debt", None),
]
TODAY, WEIGHTS = np.array([1000, 3000, 800, 2700, 100]), np.array([1, 1, -1, -1, -0.5])
LOADINGS, COVARIANCE = np.array([[50, -20], [10, -150], [20, 0], [0, -180], [0, -4]]), np.array([[1, 0.3], [0.3, 1]])
DEVIATION = np.sqrt(WEIGHTS @ LOADINGS @ COVARIANCE @ LOADINGS.T @ WEIGHTS)
SCR = NORMAL_VAR * DEVIATION
AT_SCR = TODAY - NORMAL_VAR * LOADINGS @ COVARIANCE @ LOADINGS.T @ WEIGHTS / DEVIATION
BY_FUND = np.array([[1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0, 0, 0, 1]]) @ (WEIGHTS * (TODAY - AT_SCR))
STRESS = {"capital": {"stresses": {"down": {"fund": -2.0, "rate": -1.0}}}}
LSMC = {"name": "lsmc", "outer": 4096, "inner": 4, "degree": 1, "forecast": 65_536}
STATED = 'value0 = {"assets": [1000, 3000], "best_estimate": [800, 2700], "debt": 100}'
SIMULATED = """
today_dimension = 3
def today(self, z):
    return self.sheet({"fund": z[0], "rate": 0 * z[0]}, self.noise * z[1])
"""


def linear(folder, more="", method=None, parameters=None, **tables):
    (folder / "linear.py").write_text(SOURCE + textwrap.indent("\n" + textwrap.dedent(more), "    "))
    model = {"factory": f"{folder / 'linear.py'}:Linear", **(parameters or {})}
    return Job(model=model, method=method or {"budget": 200_000}, cluster={"kind": "inline"}, **tables)


def column(rows, key):
    return np.array([row[key] for row in rows])


def assert_within(rows, key, truths, interval=None, slack=0.0):
    """Within four standard errors."""
    half_widths = np.ptp(column(rows, interval or f"{key}_interval"), axis=1) / 2
    np.testing.assert_array_less(np.abs(column(rows, key) - truths), 2 * half_widths + slack + 1e-9 * np.abs(truths))
    return half_widths.max() / SCR


@pytest.mark.parametrize(
    ("more", "method", "widest"),
    [
        ("", None, 0.04),
        (STATED, None, 0.04),
        (SIMULATED, None, 0.04),
        ("", LSMC, 0.1),
        (STATED, LSMC, 0.1),
        (SIMULATED, LSMC, 0.1),
        ("", LSMC | {"correct": False}, 0.3),
        ("", {"name": "nested", "outer": 32_768, "inner": 16}, 0.3),
        ("", {"name": "mlmc", "budget": 1_000_000}, 0.5),
        (STATED, {"name": "exact", "outer": 2**18}, 0.1),
    ],
)
def test_every_line_matches_its_closed_form_and_all_add_up(tmp_path, more, method, widest):
    result = run(linear(tmp_path, more, method))
    sheet = result.balance_sheet
    assert [(row["item"], row["fund"]) for row in sheet] == LINES
    assert assert_within(sheet, "today", TODAY) < 0.02
    assert assert_within(sheet, "at_scr", AT_SCR) < widest
    assert_within(sheet, "contribution", WEIGHTS * (TODAY - AT_SCR))
    assert (result.own_funds_interval is None) == (more == STATED) and result.own_funds == result.value0
    assert WEIGHTS @ column(sheet, "today") == pytest.approx(result.value0, rel=1e-10)
    assert WEIGHTS @ (column(sheet, "today") - column(sheet, "at_scr")) == pytest.approx(result.scr, rel=1e-9)

    assert [row["name"] for row in result.groups] == ["life", "pensions", "(in no fund)"]
    assert_within(result.groups, "scr", BY_FUND, "interval")
    assert_within(result.groups, "expected_shortfall", BY_FUND * norm.pdf(NORMAL_VAR) / 0.005 / NORMAL_VAR)
    assert column(result.groups, "scr").sum() == pytest.approx(result.scr, rel=1e-9)
    assert column(result.groups, "expected_shortfall").sum() == pytest.approx(result.expected_shortfall, rel=1e-9)
    is_unchecked = (method or {}).get("correct") is False
    assert ("Balance sheet, today and at the SCR: proxy only" in str(result)) == is_unchecked


@pytest.mark.parametrize("method", [None, LSMC])
def test_a_stress_gives_each_items_change(tmp_path, method):
    (stress,) = run(linear(tmp_path, method=method, **STRESS)).stresses
    assert stress["items"] == pytest.approx({"assets": 50, "best_estimate": 140, "debt": 4})
    assert stress["loss"] == pytest.approx(-50 + 140 + 2)


def test_a_fund_with_only_noise_is_not_blamed_for_the_tail(tmp_path):
    """Among the scenarios whose noisy loss is the VaR, its mean loss is 38% of that."""
    more = 'items = {"own": 1}\ndef inner(self, d, z): return {"own": np.array([d["fund"] + 0 * z[0], np.pi * z[0]])}'
    method = {"name": "nested", "outer": 200_000, "inner": 16, "sampler": "random"}
    result = run(linear(tmp_path, more, method))
    noisy = result.groups[1]
    assert noisy["interval"][0] < 0 < noisy["interval"][1] and abs(noisy["scr"]) < 0.06 * result.scr


def test_heavy_noise_that_grows_with_a_driver_does_not_choose_the_scenarios():
    """Two funds lose x and y, and the second has noise that grows with y. Each should get half of the VaR."""
    z = np.random.default_rng(1).standard_normal((4, 400_000))
    x, y, var, scale = z[0], z[1], np.sqrt(2) * NORMAL_VAR, 0.5
    rows = np.flatnonzero(x + y > 1)
    x, y, noise = x[rows], y[rows], z[2:, rows] * np.exp(y[rows] - 1)
    values = -np.stack([np.array([x, x]), y + noise]).T
    sample = Valuations(rows, {}, values, np.ones(2, np.int64), {PROXY_LOSS: x + y})
    window, model = Window(var, WIDTH * scale), SimpleNamespace(loss=lambda state, value, value0, rows: -value)

    def first_part(shrinking):
        sums = Allocate(Simulated(), np.zeros(2), 0.0, window, True, shrinking).summarise(model, sample).sums
        return sums.allocated(window, var, var + scale).parts[0, 0]

    shrinking = Shrinking.of(window, window, x + y, x + y + noise, np.ones(len(x)))
    assert first_part(shrinking) == pytest.approx(var / 2, rel=0.05)
    assert first_part(None) != pytest.approx(var / 2, rel=0.1)


JUMP = """
items = {"own": 1}
def __init__(self):
    self.driver_space = driver_space(dict.fromkeys("xy", {"base": 0.0, "distribution": "normal", "deviation": 1.0}))
def inner(self, d, z): return {"own": [60 * (z[0] - d["x"]), -400.0 * (d["y"] > 2.65)]}
"""


@pytest.mark.parametrize(
    "method", [None, LSMC, {"name": "nested", "outer": 16_384, "inner": 64}, {"name": "mlmc", "budget": 2_000_000}]
)
def test_a_rare_jump_beyond_the_var_is_in_the_shortfall_and_hardly_in_the_scr(tmp_path, method):
    """The SCR is 186, and the jump has a chance of 0.4%. At that loss it has happened once in 1,200 times."""
    result = run(linear(tmp_path, JUMP, method))
    assert_within(result.groups[1:], "scr", 0.33, "interval", slack=0.33)
    assert result.groups[1]["scr"] < 0.1 * result.scr
    assert_within(result.groups[1:], "expected_shortfall", 400 * norm.sf(2.65) / 0.005)


@pytest.mark.parametrize("seed", range(4))
def test_a_hedged_fund_gets_nothing_even_from_a_poor_run(tmp_path, seed):
    more = """
    items = {"assets": 1, "best_estimate": -1}
    def inner(self, d, z):
        return {"assets": [5000 * d["fund"], 0], "best_estimate": [5000 * d["fund"], 30 * d["fund"] + 200 * z[0]]}
    """
    hedged = run(linear(tmp_path, more, {"name": "nested", "outer": 2048, "inner": 4}, seed=seed)).groups[0]
    assert [hedged["scr"], hedged["expected_shortfall"]] == pytest.approx([0, 0], abs=1e-6)


def test_items_change_no_figure_and_leave_noiseless_lines_exact(tmp_path):
    plain = """
    items, policies, outer_dimension, today_dimension = None, None, 2, 2
    def outer(self, z): return self.driver_space.real_world(z)
    def inner(self, d, z):
        sheet = self.sheet(d, self.noise * z[0] * np.exp(z[1] / 4))
        return (sheet["assets"] - np.array(sheet["best_estimate"])).sum(axis=0) - sheet["debt"] / 2
    def today(self, z): return self.inner(self.driver_space.base, z)
    def loss(self, state, value, value0): return value0 - value
    """
    by_item = run(linear(tmp_path))
    one_value = run(
        linear(tmp_path, plain.replace("self.sheet(d,", "self.sheet({k: v + 0 * z[0] for k, v in d.items()},"))
    )
    assert by_item.interval == pytest.approx(one_value.interval, rel=1e-6) and one_value.balance_sheet is None
    assert by_item.balance_sheet[0]["today_interval"] == pytest.approx([1000, 1000], abs=1e-9)


def test_the_store_labels_its_values_by_item_and_fund(tmp_path):
    data = run(linear(tmp_path, method={"name": "nested", "outer": 2048, "inner": 4})).dataset()
    assert list(zip(data["item"].values, data["fund"].values, strict=True)) == [(i, f or "") for i, f in LINES]
    debt = (data["values"] / data["weight"]).isel(policy=4).mean("inner")
    np.testing.assert_allclose(debt, 100 - 4 * data["rate"])
    np.testing.assert_allclose(data["values"][:, 0, 2], -800 - 20 * data["state_fund"])


def test_blocks_change_no_bit(tmp_path):
    first, second = (run(linear(tmp_path, method={"budget": 60_000, "block_paths": n})) for n in (700, 50_000))
    assert first.balance_sheet == second.balance_sheet and first.groups == second.groups


def test_without_funds_there_is_no_split_by_fund(tmp_path):
    more = 'items, policies = {"a": 2, "b": -1}, None\ndef inner(self, d, z): return {"a": d["fund"] + z[0], "b": 7}'
    result = run(linear(tmp_path, more))
    assert [(row["item"], row["fund"]) for row in result.balance_sheet] == [("a", None), ("b", None)]
    assert result.balance_sheet[1]["at_scr"] == pytest.approx(7, rel=1e-12) and result.groups is None
    assert result.scr == pytest.approx(2 * NORMAL_VAR, rel=0.02)


def changed(change):
    return f"def inner(self, d, z):\n    sheet = self.sheet(d, z[0])\n    {change}\n    return sheet"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (changed("del sheet['debt']"), "did not return the item 'debt', which `items` names. It returned 'assets', "),
        (changed("sheet['tax'] = 1"), "returned 'tax', which has no weight in `items`"),
        (changed("sheet = sheet['assets']"), "returned ndarray, not a dictionary with the model's `items`"),
        (changed("sheet['assets'] = sheet['assets'][:1]"), "returned 1 funds as 'assets', but `policies` names 2"),
        (changed("sheet['debt'] = sheet['debt'][:, 0]"), r"returned shape \(13,\) as 'debt'"),
        (changed("sheet['debt'] = 'none'"), "returned str as 'debt'"),
        (changed("sheet['assets'][1, 3] = np.nan"), "scenario 3 .* returned NaN as 'assets' of fund 'pensions'"),
        ("items = {'assets': 1, 'debt': 0}", "weights other than 0"),
        ("items = ['assets', 'debt']", "must give each item's weight"),
        ("policies = list(map(str, range(4000)))", "3 items in 4,000 funds, and the limit is 10,000"),
        ("value0 = 450.0", "value0 must give each item's value today"),
        (STATED.replace("[1000, 3000]", "4000"), "'assets' with other funds"),
        ("def loss(self, state, value, value0): return value0 - 0.98 * value", "its loss is the fall in own funds"),
    ],
)
def test_faulty_items_are_refused_before_any_work(tmp_path, fault, message):
    with pytest.raises(InputError, match=message):
        run(linear(tmp_path, fault), store=tmp_path / "store")
    assert not (tmp_path / "store").exists()


@pytest.mark.long
@pytest.mark.parametrize("method", [{"budget": 60_000}, LSMC])
def test_the_intervals_of_the_lines_cover(tmp_path, method):
    prepared, errors = prepare(linear(tmp_path, method=method, parameters={"noise": 60.0})), []
    for seed in range(25):
        problem = dataclasses.replace(prepared.problem, seed=seed)
        found = findings_of(dataclasses.replace(prepared, problem=problem), MemoryEngine(problem.model, seed))
        ends = column(found.balance_sheet, "at_scr_interval")
        errors.append(np.abs(ends.mean(axis=1) - AT_SCR) / (np.ptp(ends, axis=1) / 2))
    assert np.mean(np.array(errors) <= 1) >= 0.85 and np.mean(errors) > 0.15  # 0.4 for just the right width
