"""The projection as a user meets it, against closed forms and brute force."""

import json
import shutil
from pathlib import Path

import ageing_models
import numpy as np
import orsa_twin
import pytest
import xarray
from scipy.special import ndtr, ndtri
from support import is_gone, own_model, scrflow_json, wait_until

from scrflow.pipeline import InputError, Job, resume, run
from scrflow.pipeline.questions.orsa.answers import project
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine

MODELS = Path(ageing_models.__file__)
SMALL = {"paths": 16_384, "checked_paths": 256, "inner": 64, "fitting_states": 1024}
BARRIERS = {"ratio": 1.6, "dividend_above": 1.8, "inject_below": 1.0}
RULE = {"equity_share": [[1.0, 0.35], [1.8, 0.55]]}
WALK_SCR = 10 * ndtri(0.995)
FIELDS = ("orsa", "orsa_today", "orsa_policies", "orsa_scenarios", "orsa_method", "risk_margin", "own_funds")


def job(model, orsa, parameters=None, seed=1, **tables):
    factory = model if ":" in model else f"{MODELS}:{model}"
    usual = {"method": {"name": "nested", "outer": 2048, "inner": 16}, "cluster": {"kind": "inline"}}
    return Job(seed=seed, model={"factory": factory, **(parameters or {})}, orsa=SMALL | orsa, **usual | tables)


def projected(given):
    prepared = prepare(given)
    return project(prepared.orsa, MemoryEngine(prepared.problem.model, prepared.problem.seed))


def is_near(row, name, truth, error=0.0):
    """Within twice the half-width, which is more than four standard errors."""
    low, high = row[f"{name}_interval"]
    return abs(row[name] - truth) <= np.hypot(high - low, 4 * error)


def stages(store):
    return {path.name for path in store.iterdir() if path.name.startswith("orsa_")}


def figures(result):
    found = result if isinstance(result, dict) else result.to_dict()
    return json.loads(json.dumps({name: found[name] for name in FIELDS}))


def test_a_walk_from_the_dividend_barrier_pays_its_running_maximum():
    """Spitzer's identity gives the mean. The margin is a geometric sum until its floor."""
    rule = {"cost": 0.06, "decay": 0.7, "floor": 0.3}
    found = projected(job("Walk", {"ratio": 1.8, "dividend_above": 1.8, "inner": 256}, {"years": 6}))
    totals, exact = found.orsa_policies[0]["totals"], 10 * sum((2 * np.pi * k) ** -0.5 for k in range(1, 6))
    assert is_near(totals, "dividends", exact) and totals["dividends"] == pytest.approx(exact, rel=0.02)
    assert all(is_near(row, "scr", WALK_SCR) and row["injection"] == 0 for row in found.orsa)
    assert found.orsa[0]["ratio_quantiles"]["0.05"] == pytest.approx(1.8 + 10 * ndtri(0.05) / WALK_SCR, abs=0.02)
    assert found.risk_margin is None and found.orsa[0]["risk_margin"] == 0

    found = projected(job("Walk", {"years": 2, "risk_margin": rule, "inner": 256}, {"years": 6}))
    weights = 0.06 * 6 * ndtri(0.995) * np.array([1, 0.7, 0.49, 0.343, 0.3, 0.3])
    assert is_near(vars(found), "risk_margin", weights.sum()) and found.risk_margin_rule == rule
    assert found.risk_margin == pytest.approx(weights.sum(), rel=0.02)
    assert all(is_near(row, "risk_margin", weights[: 6 - row["year"]].sum()) for row in found.orsa)


def test_a_rule_with_add_ons_and_tax_agrees_with_brute_force():
    tables = {"orsa": orsa_twin.RULED_JOB["orsa"] | {"years": 3}, "balance_sheet": orsa_twin.RULED_JOB["balance_sheet"]}
    truth = orsa_twin.reference(ageing_models.UnitLinked(years=5), tables, paths=512, replicates=8)
    orsa = tables["orsa"] | {"inner": 256, "fitting_states": 2048}
    found = projected(job("UnitLinked", orsa, {"years": 5}, balance_sheet=tables["balance_sheet"]))
    assert is_near(vars(found), "risk_margin", truth["risk_margin"]) and is_near(found.orsa_today, "scr", truth["scr"])
    for row, true in zip(found.orsa, truth["orsa"], strict=True):
        for name in ("own_funds", "scr", "net_scr", "risk_margin", "dividend", "injection", "breach_chance"):
            assert is_near(row, name, true[name], true[f"{name}_error"]), (row["year"], name)
        assert row["scr"] == pytest.approx(true["scr"], rel=0.01)
        for level, (low, high) in row["ratio_quantiles_interval"].items():
            gap = row["ratio_quantiles"][level] - true["ratio_quantiles"][level]
            assert abs(gap) <= np.hypot(high - low, 4 * true["ratio_quantiles_error"][level])
        assert row["parameters"] == pytest.approx(true["parameters"], abs=0.004)


def test_named_scenarios_follow_the_path_that_they_name():
    scenarios = {"plan": [], "bad": [{"surplus": 30.0}, [0.0, -5.0, 0.0]]}
    found = projected(job("Walk", BARRIERS | {"years": 3, "scenarios": scenarios, "inner": 256}, {"years": 4}))
    plan, bad = ([year["ratio"] for year in scenario["years"]] for scenario in found.orsa_scenarios)
    assert plan == pytest.approx([1.6] * 3, abs=0.01)
    assert bad == pytest.approx([1.6 - 20 / WALK_SCR, 1 + 30 / WALK_SCR, 1.8], abs=0.01)
    assert found.orsa_scenarios[1]["years"][0]["injection"] == pytest.approx(20 - 0.6 * WALK_SCR, rel=0.05)


def test_a_scenario_far_beyond_the_fitted_states_has_the_scr_of_brute_force():
    book, slump = ageing_models.UnitLinked(years=6), [{"fund": fund} for fund in (68.0, 46.0, 31.0, 21.0)]
    usual_fit = {"inner": 1024, "fitting_states": 8192}  # the smallest fit points the wrong way in the last year
    found = projected(job("UnitLinked", {"years": 4, "scenarios": {"slump": slump}} | usual_fit, {"years": 6}))
    (scenario,), state = found.orsa_scenarios, {name: np.array([entry]) for name, entry in book.start.items()}
    for z, row in zip(scenario["normals"], scenario["years"], strict=True):
        state = book.step(state, np.array(z)[:, None], row["year"] - 1)
        assert row["net_scr"] == pytest.approx(orsa_twin.scr(book, state, row["year"], 5)[0], rel=0.03)


def test_a_breach_that_no_path_met_is_not_called_impossible():
    row = projected(job("Walk", {"years": 1, "ratio": 5}, {"years": 2})).orsa[0]
    assert row["breach_chance"] < 1e-9 and 1e-4 < row["breach_chance_interval"][1] < 1e-3


WALK = BARRIERS | {"years": 2, "risk_margin": True}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    store = tmp_path_factory.mktemp("orsa") / "walk.zarr"
    return run(job("Walk", WALK, {"years": 3}), store=store), store


@pytest.fixture
def store(finished, tmp_path):
    return Path(shutil.copytree(finished[1], tmp_path / "copy.zarr"))


def test_the_risk_margin_and_the_stated_ratio_reach_the_balance_sheet(finished):
    result, _ = finished
    assert result.solvency_ratio == 1.6 and result.own_funds == pytest.approx(1.6 * result.net_scr)
    assert result.own_funds_interval[0] < 1.6 * WALK_SCR < result.own_funds_interval[1]
    assert result.risk_margin == pytest.approx(0.0475 * (1 + 0.96 + 0.96**2) * 6 * ndtri(0.995), rel=0.03)


def test_the_report_says_that_a_stated_ratio_is_no_finding(finished, tmp_path):
    assert "as the job states it" in str(finished[0])
    assert "Neither is a finding" in Path(finished[0].report(tmp_path / "page.html")).read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "before_margin"), [({"orsa.cash": -10.0}, 40), ({}, 50), ({"capital.own_funds": 70.0}, 70)]
)
def test_own_funds_are_cash_and_value_less_the_margin(store, changes, before_margin):
    result = resume(store, changes={"orsa.ratio": None} | changes)
    assert result.blocks_computed == 0
    assert result.own_funds == pytest.approx(before_margin - result.risk_margin, abs=0.1)
    assert result.own_funds == pytest.approx(result.orsa_today["own_funds"])
    assert result.own_funds_interval[0] < result.own_funds < result.own_funds_interval[1]
    assert result.solvency_ratio == pytest.approx(result.own_funds / result.scr)


def test_another_dividend_rule_computes_nothing_and_gives_what_a_new_store_would(finished, store):
    changes = {"orsa.dividend_above": 2.2, "balance_sheet.add_ons": {"operational": 3.0}}
    result = resume(store, changes=changes)
    assert result.blocks_computed == 0 and result.orsa[0]["dividend"] < finished[0].orsa[0]["dividend"] / 2
    assert result.orsa == projected(job("Walk", WALK, {"years": 3}).changed(changes)).orsa


def test_a_policy_beside_the_first_has_the_figures_of_a_run_of_its_own(finished, store):
    result = resume(store, changes={"orsa.policies": {"prudent": {"dividend_above": 2.2}}})
    own, prudent = result.orsa_policies
    assert own["years"] == finished[0].orsa and prudent["inject_below"] == 1.0
    assert prudent["years"] == resume(store, changes={"orsa.policies": None, "orsa.dividend_above": 2.2}).orsa
    difference = prudent["difference"]
    assert difference["net_dividends"] == pytest.approx(-difference["own_funds_left"])  # cash is paid or kept
    assert difference["dividends_interval"][1] < 0 and difference["scr"] == 0


def test_more_paths_and_another_cost_of_capital_use_what_is_there(finished, store):
    before = stages(store)
    assert resume(store, changes={"orsa.paths": 32_768}).blocks_computed == 16 and stages(store) == before
    result = resume(store, changes={"orsa.risk_margin": {"cost": 0.095}})
    assert result.risk_margin == pytest.approx(2 * finished[0].risk_margin)
    assert {name.rsplit("_", 1)[0] for name in stages(store) - before} == {
        *("orsa_risk_margin", "orsa_today", "orsa_paths", "orsa_checks")
    }


def test_damaged_blocks_are_computed_again_to_the_bit(finished, store):
    for name in stages(store):
        (store / name / "values/c/1/0/0").write_bytes(b"damage")
    result = resume(store)
    assert result.blocks_computed == len(stages(store)) >= 9 and figures(result) == figures(finished[0])


def test_the_paths_open_in_xarray(finished):
    (name,) = (name for name in stages(finished[1]) if name.startswith("orsa_paths"))
    values = xarray.open_zarr(finished[1], group=name)["values"]
    assert float(values.sel(policy="proxy scr@2").mean()) == pytest.approx(WALK_SCR, rel=0.05)


def test_with_a_rule_another_dividend_rule_takes_new_paths_and_no_fit(tmp_path):
    store, orsa = tmp_path / "book.zarr", BARRIERS | {"years": 2, "rules": RULE}
    first = run(job("UnitLinked", orsa, {"years": 3}), store=store)
    before, second = stages(store), resume(store, changes={"orsa.dividend_above": 1.2})
    assert {name.rsplit("_", 1)[0] for name in stages(store) - before} == {"orsa_paths", "orsa_checks"}
    assert second.orsa[0]["parameters"]["equity_share"] <= 0.4 < first.orsa[0]["parameters"]["equity_share"]
    assert second.orsa[1]["scr"] != first.orsa[1]["scr"]


REFUSED = [
    ({"inject_below": 1.9}, {}, "inject_below (1.9) is above dividend_above (1.8)"),
    ({"policies": {"mean": {"dividend_above": 0.5}}}, {}, "orsa.policies.mean: inject_below"),
    ({"dividend_above": 180}, {}, "write 1.8 for 180%"),
    ({"cash": 5.0}, {}, "each sets the opening cash"),
    ({"years": 11}, {}, "orsa.years"),
    ({"years": 6}, {}, "Project at most 5"),
    ({"risk_margin": 40}, {}, "An amount belongs under [balance_sheet]"),
    ({"risk_margin": {"cost": 6}}, {}, "orsa.risk_margin.cost"),
    ({"risk_margin": True}, {"balance_sheet": {"risk_margin": 3.0}}, "Remove one of the two"),
    ({}, {"capital": {"own_funds": 9.0}}, "each sets today's own funds"),
    ({}, {"risk": {"level": 0.5}}, "[orsa] takes levels"),
    ({"rules": {"equity_shar": [[1.0, 0.3]]}}, {}, "equity_share"),
    ({"rules": {"fund": [[1.0, 90.0]]}}, {}, "no management parameter"),
    ({"rules": {"equity_share": [[1.8, 0.5], [1.0, 0.3]]}}, {}, "to rise"),
    ({"rules": {"equity_share": [1.0, 0.3]}}, {}, "orsa.rules.equity_share"),
    ({"scenarios": {"crash": [{"fund": 1.0}]}}, {}, "orsa.scenarios.crash, year 1: no year within 8"),
    ({"scenarios": {"crash": [{}, {"fond": 80.0}]}}, {}, 'year 2: the state of UnitLinked has no "fond"'),
    ({"scenarios": {"crash": [[-2.0]]}}, {}, "expected the 4 normals"),
    ({"scenarios": {"long": [{}] * 6}}, {}, "it has 6 years, and orsa.years is 5"),
]


@pytest.mark.parametrize(("orsa", "tables", "message"), REFUSED)
def test_a_mistake_is_refused_before_there_is_a_store(tmp_path, orsa, tables, message):
    with pytest.raises(InputError) as refusal:
        run(job("UnitLinked", BARRIERS | orsa, {"years": 6}, **tables), store=tmp_path / "run.zarr")
    assert message in str(refusal.value) and not (tmp_path / "run.zarr").exists()


def changed_walk(folder, body):
    (folder / "walk.py").write_text(f"{MODELS.read_text()}\n\nclass Mine(Walk):\n{body}")
    return f"{folder / 'walk.py'}:Mine"


LOSES_AN_ENTRY = """
    def step(self, state, z, year, pricing=False):
        after = super().step(state, z, year, pricing)
        return {name: entry for name, entry in after.items() if year < 7 or name != "exposure"}
"""


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("    unhedgeable = ()", "has nothing unhedgeable"),
        (LOSES_AN_ENTRY, "lost the entry 'exposure'"),
        ("    valued = ['exposure']", "valued leaves out 'surplus'"),
    ],
)
def test_a_model_that_cannot_be_projected_is_refused(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        run(job(changed_walk(tmp_path, body), WALK), store=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


def test_models_that_do_not_age_are_refused(tmp_path):
    with pytest.raises(InputError, match="needs a model that ages"):
        prepare(job(own_model(tmp_path), {}))
    drivers = {"equity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2}}
    with pytest.raises(InputError, match="Outside software cannot age yet"):
        prepare(Job(model={"name": "external", "exchange": "folder", "risk_drivers": drivers}, orsa={}))
    with pytest.raises(InputError, match=r"the values must lie within 0 to 0\.91; found 7"):
        prepare(Job(model={"name": "life-insurer"}, orsa={"rules": {"equity_ratio": [[1.8, 7]]}}))


def test_a_model_with_no_risk_has_no_ratio_to_project(tmp_path):
    with pytest.raises(InputError, match="has no ratio to project"):
        projected(job("Walk", {"years": 1}, {"market": 0.0, "other": 0.0, "years": 2}))


CALMS_DOWN = """
    def step(self, state, z, year, pricing=False):
        return super().step(state, z * (year < 2), year, pricing)
"""


def test_where_no_capital_is_needed_noise_makes_no_breach(tmp_path):
    found = projected(job(changed_walk(tmp_path, CALMS_DOWN), BARRIERS | {"years": 3}, {"years": 5}))
    exact = ndtr(-0.6 * WALK_SCR / 10)  # all of it is in the first year
    assert [row["breach_chance"] for row in found.orsa] == pytest.approx([exact] * 3, abs=0.01)
    assert found.orsa[0]["breach_chance_interval"] == pytest.approx([exact] * 2, abs=0.02)
    assert found.orsa[1]["ratio_quantiles_interval"]["0.5"][1] == pytest.approx(1e6)  # the true ratio has no bound
    assert "On up to 100.0% of the projected paths, the net SCR is under 1%" in found.warnings[0]


RARE_JUMP = """
    def other_loss(self, z):
        return 120 * ((z > -ndtri(0.004)) - 0.004)
"""


def test_a_jump_just_rarer_than_the_level_gets_the_shocks_that_it_needs(tmp_path):
    found = projected(job(changed_walk(tmp_path, RARE_JUMP), {"years": 1, "inner": 256}, {"years": 2}))
    exact = -8 * ndtri(0.001 / 0.996) - 120 * 0.004
    assert is_near(found.orsa_today, "scr", exact) and found.orsa_today["scr"] == pytest.approx(exact, rel=0.005)


PRICES_WITH_A_PREMIUM = """
    def step(self, state, z, year, pricing=False):
        return super().step(state, z - 0.3, year, pricing)

    def inner(self, state, z, year):
        return state["surplus"] + z[0]
"""


def test_a_run_warns_of_a_model_that_is_no_martingale(tmp_path, finished):
    result = run(job(changed_walk(tmp_path, PRICES_WITH_A_PREMIUM), {"years": 1}, {"years": 2}))
    assert any("is no martingale" in warning for warning in result.warnings) and not finished[0].warnings


WAITS_AT_A_GATE = """
    def inner(self, state, z, year):
        while year == 0 and __import__("glob").glob({today!r}) and __import__("os").path.exists({gate!r}):
            open({gate!r} + ".reached", "w").close()
            __import__("time").sleep(0.05)
        return super().inner(state, z, year)
"""


@pytest.mark.long
def test_a_run_on_workers_that_is_killed_resumes_to_the_bit(tmp_path, start):
    gate, store = tmp_path.parent / f"{tmp_path.name}.gate", tmp_path / "job.zarr"
    body = WAITS_AT_A_GATE.format(gate=str(gate), today=str(store / "orsa_today_*"))
    given = job(changed_walk(tmp_path, body), WALK, {"years": 4})
    undisturbed = run(given, store=tmp_path / "undisturbed.zarr")
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in (SMALL | WALK).items())
    method = '[method]\nname = "nested"\nouter = 2048\ninner = 16\nblock_paths = 1000\n'
    (file := tmp_path / "job.toml").write_text(f'[model]\nfactory = "walk.py:Mine"\nyears = 4\n{method}[orsa]\n{keys}')
    gate.touch()
    coordinator = start("run", file, "--workers", 2)
    wait_until(Path(f"{gate}.reached").exists)
    family = coordinator.process.children(recursive=True)
    coordinator.process.kill()
    wait_until(lambda: all(map(is_gone, family)), 10)
    assert {"orsa_risk_margin", "orsa_today"} <= {name.rsplit("_", 1)[0] for name in stages(store)}
    gate.unlink()
    result = scrflow_json("resume", store, "--workers", 3)
    assert figures(result) == figures(undisturbed) and result["blocks_reused"] >= 3 + 2 + 4 + 2  # each year of each fit


@pytest.mark.long
def test_the_intervals_hold_where_a_rare_jump_sets_a_changing_scr():
    tables = {"orsa": BARRIERS | {"years": 2, "risk_margin": True}, "balance_sheet": {}}
    truth = orsa_twin.reference(ageing_models.Catastrophe(years=4), tables, paths=2**15, replicates=16)
    held = []
    for seed in range(20):
        found = projected(job("Catastrophe", tables["orsa"] | {"inner": 256}, {"years": 4}, seed))
        for row, true in zip(found.orsa, truth["orsa"], strict=True):
            names = ("scr", "risk_margin", "dividend", "injection", "breach_chance")
            held.append([row[f"{name}_interval"][0] <= true[name] <= row[f"{name}_interval"][1] for name in names])
    assert np.mean(held) >= 0.9 and np.mean(held, axis=0).min() >= 0.8
