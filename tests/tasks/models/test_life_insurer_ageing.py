import numpy as np
import pytest
from life_insurer_twin import ACCOUNTS, InsurerTwin

from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.contract.ageing import Ageing
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.life_insurer.model import LifeInsurer

DECREMENTS = ("lapse", "mortality", "longevity")
FIXED = {name: {"distribution": "fixed"} for name in DECREMENTS}
CURVE = Curve("negative", np.array([1.0, 5, 20, 60]), np.array([-0.003, -0.001, 0.011, 0.029]))
OTHER = {"curve": CURVE, "years": 12, "rate_equity_correlation": -0.3, "mean_reversion": 0.03, "bond_term": 15}
OVERRIDDEN = {
    "risk_drivers": {
        "lapse": {"distribution": "uniform", "bounds": [0.8, 1.6]},
        "equity_volatility": {"mean": 0.25},
        "rate_level": {"distribution": "fixed", "base": 0.002},
        "equity_ratio": {"base": 0.08},
    },
    "copula": {"kind": "t", "degrees_of_freedom": 5, "pairs": [["equity", "lapse", -0.3]]},
}


def aged(**keys):
    return Ageing(Model(LifeInsurer(**keys)))


def normals(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def states(ageing, year, count):
    """After real-world and pricing years in turn, with an equity ratio of each one's own."""
    state = ageing.starts(count) | {"equity_ratio": np.linspace(0, 0.3, count)}
    for t in range(year):
        state = ageing.step(state, normals(ageing.dimension, count, seed=100 + t), t, pricing=t % 2 == 1)
    return state


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("keys", [{}, OTHER, OVERRIDDEN])
def test_the_first_year_is_the_one_year_model_path_by_path(keys):
    model, ageing = LifeInsurer(**keys), aged(**keys)
    outer, z = 3 * normals(ageing.dimension, 70), normals(ageing.inner_dimension, 70, 3, seed=2)
    assert_close(ageing.inner(ageing.starts(70), z, 0), model.values_today(z)[0])
    state, drivers = ageing.step(ageing.starts(70), outer, 0), model.outer(outer)
    expected = model.values_at_horizon({name: entry[:, None] for name, entry in drivers.items()}, z[:-3])[0]
    assert_close(state["cash_flow"][:, None] + ageing.inner(state, z, 1), expected)
    for name in drivers.keys() - {"credit"}:
        assert_close(state[name], drivers[name])


@pytest.mark.parametrize("keys", [{}, OTHER])
@pytest.mark.parametrize("pricing", [False, True])
@pytest.mark.parametrize("year", [0, 1, 5])
def test_a_step_agrees_with_the_twin(keys, pricing, year):
    ageing, twin = aged(**keys), InsurerTwin(LifeInsurer(**keys))
    state, z = states(ageing, year, 70), normals(ageing.dimension, 70)
    found, (expected, shifts) = ageing.step(state, z, year, pricing=pricing), twin.step(state, z, year, pricing)
    assert found.keys() - expected.keys() == {"short_rate", "rate_level", "rate_convexity"}
    for name, entry in expected.items():
        assert_close(found[name], entry)
    assert_close(twin.shift(found, np.arange(10)[:, None]), shifts)


@pytest.mark.parametrize("keys", [{}, OTHER, {"mean_reversion": 0, "years": 12}])
@pytest.mark.parametrize("year", [0, 1, 4, 10, 11])
def test_a_pricing_step_and_a_valuation_are_the_valuation_a_year_before(keys, year):
    """Path by path, so discounted value plus cash flows is a martingale with no sampling error."""
    ageing = aged(**keys, risk_drivers=FIXED)
    state, outer, z = states(ageing, year, 70), normals(10, 70), normals(ageing.inner_dimension, 70, 2, seed=2)
    after = ageing.step(state, outer, year, pricing=True)
    later = (after["cash_flow"][:, None] + ageing.inner(after, z, year + 1)).T * after["discount"] / state["discount"]
    whole = np.concatenate([outer[[0, 3, 5], :, None].repeat(2, axis=2), z[:-3]])
    assert_close(later.T, ageing.inner(state, whole, year))


def test_the_decrements_give_only_a_small_drift():
    ageing, still, count = aged(), aged(risk_drivers=FIXED), 8192
    outer, z = normals(10, count), normals(90, count, 1, seed=2)
    outer, z = np.tile(outer, 2), np.tile(z, (1, 2, 1))
    outer[6:9, count:] *= -1
    moved, held = (a.step(a.starts(2 * count), outer, 0, pricing=True) for a in (ageing, still))
    gain = moved["cash_flow"] - held["cash_flow"] + (ageing.inner(moved, z, 1) - still.inner(held, z, 1))[:, 0]
    scr = 0.467
    assert abs(gain.mean()) < 0.002 * scr < gain.std() / 10


@pytest.mark.parametrize("pricing", [False, True])
def test_the_last_year_leaves_nothing(pricing):
    ageing, z = aged(years=4), normals(10, 20)
    last = ageing.step(states(ageing, 3, 20), z, 3, pricing=pricing)
    assert last["cash_flow"].all()
    assert not np.any([last[name] for name in (*ACCOUNTS, "unrealised_gains")])
    assert not ageing.model.implementation.inner(last, normals(12, 20, 2), 4).any()
    assert not ageing.step(last, z, 4, pricing=pricing)["cash_flow"].any()


def test_the_value_depends_on_the_valued_entries_and_on_no_others():
    ageing, z = aged(), normals(90, 5, 8)
    state = states(ageing, 3, 5)
    value = ageing.inner(state, z, 3)
    felt = [name for name in state if (ageing.inner(state | {name: state[name] * 1.1}, z, 3) != value).any()]
    assert tuple(felt) == ageing.model.part("valued")
    assert ageing.model.part("limits") == {"equity_ratio": (0, pytest.approx(0.91))}
    assert len(ageing.model.time_grid("inner").times) == 30


def test_a_state_does_not_depend_on_its_tile():
    ageing, outer, z = aged(), normals(10, 150), normals(90, 150, 5)
    state = states(ageing, 2, 150)
    part = {name: entry[61:70] for name, entry in state.items()}
    assert np.array_equal(ageing.inner(part, z[:, 61:70, 1:3], 2), ageing.inner(state, z, 2)[61:70, 1:3])
    for pricing in (False, True):
        whole, few = (
            ageing.step(state, outer, 2, pricing=pricing),
            ageing.step(part, outer[:, 61:70], 2, pricing=pricing),
        )
        assert all(np.array_equal(few[name], whole[name][61:70]) for name in state)


@pytest.mark.parametrize(
    ("keys", "rows"),
    [
        ({}, [6, 7, 8]),
        (OVERRIDDEN, [6, 7, 8, 10]),
        ({"risk_drivers": {"mortality": FIXED["mortality"]}}, [6, 8]),
        ({"risk_drivers": FIXED, "copula": OVERRIDDEN["copula"]}, []),
    ],
)
def test_under_pricing_the_unhedgeable_rows_move_the_decrements_and_not_the_market(keys, rows):
    ageing = aged(**keys)
    assert ageing.unhedgeable == rows
    state, z = states(ageing, 2, 10), normals(ageing.dimension, 10)
    plain = ageing.step(state, z, 2, pricing=True)
    for row in range(ageing.dimension):
        after = ageing.step(state, z + (np.arange(len(z)) == row)[:, None], 2, pricing=True)
        moved = {name for name in state if (after[name] != plain[name]).any()}
        assert moved.isdisjoint(DECREMENTS) == (row not in rows)
        assert moved.isdisjoint({"equity", "short_rate"}) or row not in rows


def test_under_pricing_the_decrements_keep_their_joint_law():
    ageing = aged(**OVERRIDDEN)
    z = normals(11, 20_000)
    real, priced = (
        np.log([ageing.step(ageing.starts(20_000), z, 1, pricing=pricing)[name] for name in DECREMENTS])
        for pricing in (False, True)
    )
    assert priced.std(axis=1) == pytest.approx(real.std(axis=1), rel=0.02)
    assert np.corrcoef(priced) == pytest.approx(np.corrcoef(real), abs=0.02)
    # A t copula makes large moves coincide.
    assert np.corrcoef(priced[1:] ** 2)[0, 1] == pytest.approx(np.corrcoef(real[1:] ** 2)[0, 1], abs=0.03)


def test_a_mean_that_is_not_the_base_does_not_compound():
    ageing = aged(risk_drivers=OVERRIDDEN["risk_drivers"])
    state = ageing.starts(10_000)
    for year in range(8):
        state = ageing.step(state, normals(10, 10_000, seed=year), year)
    assert abs(state["lapse"].mean() - 1.2) < 4 * state["lapse"].std() / 100
    assert state["equity_volatility"].mean() == pytest.approx(0.25, rel=0.015)
    assert state["equity_volatility"].std() == pytest.approx(0.03 / 0.75**0.5, rel=0.05)


def test_the_bounds_leave_a_wide_drivers_first_move_whole():
    keys = {"risk_drivers": {"lapse": {"deviation": 1.5}}}
    z = np.full((10, 2), [-4.0, 4.0])
    after = aged(**keys).step(aged(**keys).starts(2), z, 0, pricing=True)
    assert after["lapse"] == pytest.approx(LifeInsurer(**keys).outer(z)["lapse"], rel=1e-9)


@pytest.mark.parametrize("pricing", [False, True])
def test_a_century_of_extreme_years_stays_finite_and_within_bounds(pricing):
    ageing = aged(years=100, insured_age=0, annuitant_age=0)
    state, z = ageing.starts(200), 7 * np.sign(normals(10, 200))
    for year in range(100):
        if year % 33 == 0:
            assert np.isfinite(ageing.inner(state, normals(300, 200, 1), year)).all()
        state = ageing.step(state, z, year, pricing=pricing)  # which refuses what is not finite
        assert min(state[name].min() for name in ACCOUNTS) >= 0
    assert all(0.099 < state[name].min() < state[name].max() < 5.001 for name in DECREMENTS)
    assert np.abs(state["rate_level"]).max() <= 0.25
    assert state["equity_volatility"].max() <= 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"scenarios": Sample(np.array(["1"]), ("equity",), np.ones((1, 1)))},
            "model.scenarios gives the drivers for one year",
        ),
        ({"risk_drivers": {"equity_ratio": {"distribution": "uniform"}}}, "cannot be random"),
        ({"risk_drivers": {"lapse": {"base": 0, "distribution": "uniform", "bounds": [0, 1]}}}, "cannot start at 0"),
    ],
)
def test_what_cannot_age_is_refused_with_the_reason(keys, message):
    model = Model(LifeInsurer(**keys))
    with pytest.raises(InputError, match=message):
        Ageing(model)
