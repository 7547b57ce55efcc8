"""What `Drivers` makes of each part that a model may have."""

from types import SimpleNamespace

import numpy as np
import pytest

from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.driver import DriverTable
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.models.external import External

LAW = DriverSpace.of(
    {
        "rate": DriverTable(base=0.02, distribution="normal", deviation=0.01),
        "bonus": DriverTable(base=0.9, distribution="fixed", range=[0.8, 1.0]),
    }
)
DESIGN, REAL_WORLD = SimpleNamespace(kind="space-filling"), SimpleNamespace(kind="real-world")


def drivers_with(**parts):
    return Drivers.of(Model(SimpleNamespace(**parts)))


def undeclared(**parts):
    def outer(z):
        return {"equity": np.exp(z[0]), "claims": z[1] ** 2, "bonus": np.full(z.shape[1], 0.9)}

    return drivers_with(outer=outer, outer_dimension=2, **parts)


def test_a_model_has_one_and_a_part_is_read_only_when_needed():
    model = Model(SimpleNamespace(drivers=["rate"], driver_ranges={"rate": (1, 0)}, real_world_scenarios=3))
    drivers = Drivers.of(model)
    assert Drivers.of(model) is drivers
    assert drivers.names == ("rate",)
    with pytest.raises(ModelError, match="low below high"):
        _ = drivers.ranges
    with pytest.raises(ModelError, match="all of one length"):
        _ = drivers.scenarios


def test_names_are_the_state_unless_listed_or_designed():
    drivers = undeclared(driver_ranges={"bonus": (0.8, 1), "equity": (0.1, 5)})
    assert drivers.names == drivers.fitted(REAL_WORLD) == ("equity", "claims", "bonus")
    assert drivers.fitted(DESIGN) == ("bonus", "equity")
    assert undeclared(drivers=["claims"]).names == ("claims",)


def test_a_stated_law_is_drawn_from_only_if_outer_does_no_more():
    def floored(z):
        return {name: np.maximum(entry, 0) for name, entry in LAW.real_world(z).items()}

    assert drivers_with(driver_space=LAW, outer=LAW.real_world, outer_dimension=2).law is LAW
    drivers = drivers_with(driver_space=LAW, outer=floored, outer_dimension=2)
    assert drivers.law is None
    assert drivers.stated_base == {"rate": 0.02, "bonus": 0.9}
    assert drivers.distributions == {"rate": "normal", "bonus": "fixed"}
    assert drivers.fixed == {"bonus": 0.9}


def test_the_base_is_the_median_and_has_no_noise_where_normals_of_zero_give_it():
    drivers = undeclared()
    base = drivers.base(drivers.trial_state())
    assert base["equity"] == 1
    assert base["claims"] == pytest.approx(0.4549, abs=0.05)  # the median of a chi-square with one degree of freedom


def test_a_management_parameter_need_not_be_declared_but_must_vary_in_the_fit():
    drivers = undeclared(driver_ranges={"bonus": (0.8, 1), "equity": (0.1, 5)})
    assert drivers.management_parameters(DESIGN) == {"bonus": 0.9}
    assert drivers.management_parameters(REAL_WORLD) == drivers.fixed == {}


def test_a_loss_may_be_shown_less_than_a_valuation_needs():
    half = {"jump": np.array([0.5])}
    assert drivers_with().state(half) == half
    with pytest.raises(InputError, match="has fund in its state beside the drivers"):
        drivers_with().whole_state(half, {"jump": "float64", "fund": "float64"})
    drivers = drivers_with(state_at=lambda given: {**given, "fund": 100 * given["jump"]})
    assert drivers.state(half)["fund"] == [50]
    with pytest.raises(ModelError, match="takes fractions"):
        drivers.whole_state(half, {"jump": "int64", "fund": "float64"})


def test_a_request_keeps_to_the_ranges_and_the_chance_of_leaving_them_is_known():
    rate = {"base": 0.0, "distribution": "normal", "deviation": 1.0, "range": [-2.0, 1.0]}
    tables = {"rate": rate, "bonus": {"base": 0.9, "distribution": "fixed"}}
    drivers = Drivers.of(Model(External(exchange="desk", risk_drivers=tables)))
    assert drivers.names == ("rate", "bonus")
    state = {"bonus": np.array([7.0, 0.9]), "rate": np.array([-3.0, 0.5])}
    assert drivers.requested.within_ranges(state).tolist() == [[-2, 7], [0.5, 0.9]]
    assert drivers.chances_outside() == pytest.approx({"rate": 0.02275 + 0.15866}, abs=1e-4)
