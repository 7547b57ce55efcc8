"""At the edges of its keys, each built-in model keeps its identities, or a run says that it cannot."""

import importlib

import numpy as np
import pytest
from pydantic import ValidationError
from support import job

from scrflow.pipeline import InputError, run
from scrflow.pipeline.schema.corrections import corrections_for
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.models.portfolio.policies import standard_policies
from scrflow.tasks.models.reach import check_reach
from scrflow.tasks.sampling.samplers import Random

NUMBERS = 2**19  # normals for each identity, whatever the length of a path
SMALL = {
    "participating": {"setup": 9},
    "portfolio": {"contracts": standard_policies(3), "steps_per_year": 1},
}


def model_class(name):
    module, attribute = BUILT_IN[name].split(":")
    return getattr(importlib.import_module(module), attribute)


def normals(dimension):
    z = np.empty((dimension, 1, min(max(NUMBERS // dimension, 1000), 2**14)))
    Random(1, "edges").inner(np.zeros(1, np.int64), 0, z)
    return z[:, 0]


def closed_forms(model):
    """Each identity is the paths, their true mean, and the size of the business."""
    value0 = np.sum(model.value0)
    yield np.atleast_2d(model.today(normals(model.today_dimension))).sum(axis=0), value0, max(value0, 100)
    state = model.outer(np.full((model.outer_dimension, 1), -0.5))
    paths = model.inner({name: x[:, None] for name, x in state.items()}, normals(model.inner_dimension)[:, None])
    yield paths.ravel(), model.exact(state).sum(), max(model.exact(state).sum(), 100)


def participating(model):
    """Without a bonus the cash flows are fixed, and bonds price them."""
    plan, z = model._schedule, normals(model.today_dimension)
    assets = (1 + model.reserve_ratio) * plan.reserve[0]
    bonds = np.array([model._bond_today(months) for months in range(model.months + 1)])
    owed = bonds[1:] @ (plan.benefits + model.surrender_value * plan.surrendered) + bonds[-1] * plan.reserve[-1]
    size = max(assets, abs(owed), plan.premiums.sum())
    if not model.bonus_share:
        yield model.today(z), assets + bonds[:-1] @ plan.premiums - owed, size
    priced = type(model)(**model.model_dump() | {"measure": "risk-neutral"})
    if not is_flagged(priced, "output"):
        yield priced.output(z) - priced.today(z), 0.0, size


def savings(model):
    z, other = normals(model.today_dimension), type(model)(**model.model_dump() | {"valuation": "outflows"})
    yield model.today(z) - other.today(z), 0.0, max(300, abs(other.today(z).mean()))


def life_insurer(model):
    reserves = model.endowments + model.annuities + model.unit_linked + model.term_reserve + model.bonus_reserve
    assets = reserves + model.shareholders_equity
    yield model.values_today(normals(model.today_dimension)).sum(axis=0), assets, assets


IDENTITIES = {"participating": participating, "savings": savings, "life-insurer": life_insurer}


def is_flagged(model, source="inner"):
    try:
        return bool(check_reach(model, [source]))
    except InputError:
        return True


def assert_identities(name, model, keys):
    for paths, expected, size in IDENTITIES.get(name, closed_forms)(model):
        error = paths.std() / len(paths) ** 0.5
        assert abs(paths.mean() - expected) <= 4 * error + 1e-4 * size, keys
        assert error < 0.15 * size, keys


@pytest.mark.parametrize(
    ("name", "flagged"),
    [
        ("put", []),
        ("equity-linked", []),
        ("participating", []),
        ("savings", [{"rate_volatility": 0.5}]),
        ("life-insurer", []),
        ("portfolio", [{"volatility": 2}, {"rate_volatility": 0.5}]),
    ],
)
def test_each_key_at_each_of_its_limits(name, flagged):
    factory, found, tried = model_class(name), [], 0
    for key, field in factory.model_fields.items():
        for limit in (
            getattr(bound, side) for bound in field.metadata for side in ("ge", "le") if hasattr(bound, side)
        ):
            try:
                model = factory(**SMALL.get(name, {}) | {key: limit})
            except ValidationError:
                continue
            if is_flagged(model):
                found.append({key: limit})
            else:
                assert_identities(name, model, {key: limit})
                tried += 1
    assert found == flagged
    assert tried >= 7


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("participating", {"months": 276, "rate_volatility": 0.15}),
        ("participating", {"months": 276, "rate_volatility": 0.5, "bond_months": 60}),
        ("participating", {"rate_volatility": 0.5, "long_rate": 0, "rate": 0.001}),
        ("participating", {"rate_volatility": 0.3, "bonus_share": 1, "accounts": "separate", "correlation": 1}),
        ("participating", {"rate_volatility": 0, "rate_risk_price": -0.1 + 1e-15}),
        ("equity-linked", {"volatility": 0.6, "guarantee": 0}),
        ("equity-linked", {"volatility": 0.6, "correlation": -0.7, "steps_per_year": 1}),
        ("equity-linked", {"mean_reversion": 0, "maturity": 40, "rate": 0.1, "correlation": 0.5}),
        ("equity-linked", {"mean_reversion": 0, "maturity": 40, "rate": 0.1, "steps_per_year": 2}),
        ("put", {"volatility": 2, "maturity": 200}),
        ("savings", {"volatility": 1, "term": 60}),
        ("life-insurer", {"years": 100, "annuitant_age": 10, "insured_age": 10, "mean_reversion": 0}),
        ("portfolio", {"mortality_volatility": 0.3, "longevity_risk_price": 10, "volatility": 0}),
    ],
)
def test_keys_in_combination(name, keys):
    model = model_class(name)(**SMALL.get(name, {}) | keys)
    assert not is_flagged(model)
    assert_identities(name, model, keys)


def test_volatile_savings_agree_with_paths_that_are_steered_into_the_tail():
    model = model_class("savings")(volatility=2)
    z, loading, tilts = normals(60), model._risk_neutral.loading, np.linspace(0, 1, 5)
    direction = np.append(np.tile(loading[1, :2] - loading[2, :2], 20), np.zeros(20))
    steered = z + np.outer(direction, np.resize(tilts, z.shape[1]))
    log_ratios = np.outer(tilts, direction @ steered) - tilts[:, None] ** 2 * (direction @ direction) / 2
    weights = 1 / np.exp(log_ratios).mean(axis=0)
    flows = weights * model._project(model._opening, z.shape[1], 0, model._risk_neutral, steered)["shareholders"]
    gaps = model.today(z) - flows
    assert abs(gaps.mean()) < 4 * gaps.std() / len(gaps) ** 0.5 < 12  # the shareholders' plain flows are 40 too low


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("savings", {"mean_reversion": 0, "term": 40}, r"model\.rate_volatility \(0.03\) over 40 years"),
        ("life-insurer", {"property_volatility": 2, "property_share": 0.8}, "The assets' volatility"),
        ("participating", {"volatility": 2}, "one in a billion"),
        ("participating", {"setup": 8, "rate_volatility": 0.3}, "Interest at"),
        ("equity-linked", {"rate_volatility": 0.5, "maturity": 200}, "too large to compute with"),
    ],
)
def test_a_run_refuses_what_it_cannot_reach(name, keys, words):
    with pytest.raises(InputError, match=words):
        run(job(name, "mean", parameters=keys, samples=1024))


def test_a_run_warns_of_what_it_will_seldom_reach_and_a_closed_form_needs_no_reach():
    result = run(job("savings", "mean", parameters={"rate_volatility": 0.2}, samples=1024))
    assert "one in a million" in result.warnings[0]
    assert check_reach(model_class("portfolio")(volatility=2, **SMALL["portfolio"]), ["exact"]) == []


@pytest.mark.parametrize(
    ("name", "method", "keys", "is_touched"),
    [
        ("participating", "nested", {"setup": 11}, False),
        ("participating", "nested", {"rate_volatility": 0.5}, False),
        ("participating", "nested", {"setup": 11, "rate_volatility": 0.15}, True),
        ("equity-linked", "nested", {"volatility": 0.5}, False),
        ("equity-linked", "nested", {"volatility": 0.6}, True),
        ("equity-linked", "exact", {"volatility": 0.6}, False),
        ("savings", "nested", {}, False),
        ("savings", "nested", {"volatility": 1}, True),
        ("savings", "nested", {"volatility": 1, "valuation": "outflows"}, False),
    ],
)
def test_corrections_touch_only_the_jobs_whose_numbers_changed(name, method, keys, is_touched):
    tables = job(name, method, parameters=keys, outer=2000).to_dict()
    tables["model"].pop("rate_scheme", None)  # as in a store from before that key
    assert bool(corrections_for(tables)) == is_touched
