"""A loss model answers cases as plain NumPy does, on scenarios made for the purpose."""

from dataclasses import replace

import numpy as np
import pytest

from scrflow.actuarial import driver_space
from scrflow.pipeline.methods.loss_model import LossModel, Managed, Start
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import losses_at
from scrflow.tasks.capital.measures import ScenarioSet
from scrflow.tasks.contract.model import Model

COUNT, BASE = 4000, {"rate": 0.02, "equity": 1.0, "bonus": 0.5}
TILTS = np.array([0.0, -1.0, 1.0, 2.0])
"""The fit, and three refits: what each adds to the slope in equity."""


def value(rate, equity, bonus):
    return 100 * equity * bonus + 400 * rate


class Fund:
    """Its loss reads an entry that follows from a driver, and one that is drawn beside them."""

    drivers, cap = tuple(BASE), np.inf
    driver_space = driver_space(
        {
            "rate": {"base": 0.02, "distribution": "normal", "deviation": 0.01},
            "equity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2},
            "bonus": {"base": 0.5, "distribution": "fixed"},
        }
    )

    def state_at(self, drivers):
        return drivers | {"discount": np.exp(-drivers["rate"]), "cost": np.zeros(len(drivers["rate"]))}

    def loss(self, state, value, value0):
        return np.minimum(value0 - state["discount"] * value + state["cost"], self.cap)


class Tilted:
    def __init__(self, value0):
        self.value0 = np.array([value0])

    def __call__(self, model, drivers, state=None, *, refits=False):
        own = {name: drivers[name] for name in BASE}
        values = value(**own) + np.outer(TILTS if refits else [0.0], own["equity"])
        return losses_at(model, own, state, values, self.value0)

    def holding(self, held):
        return self


def scenarios():
    z = np.random.default_rng(0).standard_normal((3, COUNT))
    drivers = {"rate": 0.02 + 0.01 * z[0], "equity": np.exp(0.2 * z[1]), "bonus": np.full(COUNT, 0.5)}
    return Fund().state_at(drivers) | {"cost": z[2]}


def loss_model(fund=None, ranges=None):
    model = Model(fund or Fund())

    def managed(name, bonus):
        rise = 100 * (bonus - 0.5)
        return Managed(Tilted(58 + rise), np.array([rise]))

    held = ScenarioSet.in_memory(model, scenarios())
    start = Start(58.0, own_funds=np.array([80.0]))
    return LossModel(model, Tilted(58.0), BASE, ranges or {}, 0.99, lambda copula: held, start, managed=managed)


def loss(rate, equity, bonus=0.5, cost=0.0, value0=58.0):
    return value0 - np.exp(-rate) * value(rate, equity, bonus) + cost


def quantile(losses, level=0.99):
    return np.sort(losses)[round(level * COUNT) - 1]


def test_each_kind_of_case_is_the_quantile_of_its_own_loss():
    s, past = scenarios(), loss(0.015, 0.8) - loss(0.02, 1.0)
    rate, equity, cost = s["rate"], s["equity"], s["cost"]
    expected = [
        (Case(), quantile(loss(rate, equity, cost=cost)), 80),
        (Case(level=0.9), quantile(loss(rate, equity, cost=cost), 0.9), 80),
        (Case(alone=("rate", "bonus")), quantile(loss(rate, 1.0)), 80),
        (Case(moved={"rate": 0.015, "equity": 0.8}), quantile(loss(rate - 0.005, 0.8 * equity)) - past, 80 - past),
        (Case(managed=("bonus", 0.7)), quantile(loss(rate, equity, 0.7, cost, 78.0)), 100),
    ]
    cases, scrs, own_funds = zip(*expected, strict=True)
    answers = list(loss_model().answer(cases))
    assert [found.var.sampled.value for found in answers] == pytest.approx(scrs)
    assert [found.start.own_funds[0] for found in answers] == pytest.approx(own_funds)


def test_a_move_and_a_decision_can_be_asked_together():
    """The move then costs what it does under the other decision."""
    s, past = scenarios(), loss(0.02, 0.8, 0.7) - loss(0.02, 1.0, 0.7)
    (found,) = loss_model().answer([Case(managed=("bonus", 0.7), moved={"equity": 0.8}, level=0.95)])
    losses = loss(s["rate"], 0.8 * s["equity"], 0.7, value0=78.0) - past
    assert found.var.sampled.value == pytest.approx(quantile(losses, 0.95))
    assert found.start.own_funds[0] == pytest.approx(100 - past)


def test_a_case_that_changes_nothing_is_the_total_to_the_bit():
    model = loss_model()
    for found in model.answer([Case(level=0.99), Case(managed=("bonus", 0.5))]):
        assert found.var.estimate == model.total.var.estimate
        assert found.shortfall.estimate == model.total.shortfall.estimate


@pytest.mark.parametrize("cap", [np.inf, 5.0])
def test_refits_and_ranges_count_every_scenario_beyond_the_var(cap):
    """With a cap, a third of the scenarios tie at the VaR: far more than a tail holds."""
    (fund := Fund()).cap, s = cap, scenarios()
    uncapped = loss(s["rate"], s["equity"], cost=s["cost"])
    refitted = np.minimum(uncapped - np.outer(TILTS, s["discount"] * s["equity"]), cap)
    beyond = refitted[0] >= quantile(refitted[0])
    total = loss_model(fund, {"": {"rate": (0.02, 1.0)}}).total
    assert total.shortfall.refits == pytest.approx((refitted[1:] - refitted[0])[:, beyond].mean(axis=1))
    assert total.outside[""].scenarios == beyond.sum()
    assert 0 < total.outside[""].outside == (s["rate"][beyond] < 0.02 - 0.002 * 0.98).sum()


def test_a_risk_that_the_fit_left_out_is_not_said_to_have_no_noise():
    class Flat(Tilted):
        def __call__(self, model, drivers, state=None, *, refits=False):
            """Only the refits have a slope in equity, about its mean."""
            return np.outer(TILTS if refits else [0.0], drivers["equity"] - scenarios()["equity"].mean())

    (alone,) = replace(loss_model(), loss=Flat(0.0)).answer([Case(alone=("equity", "bonus"))])
    assert alone.var.estimate.value == 0 and alone.var.estimate.half_width > 1e-6
