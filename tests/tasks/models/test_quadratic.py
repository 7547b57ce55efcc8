import math

import numpy as np
import pytest
from pydantic import ValidationError

from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import probe
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.models.quadratic import Quadratic
from scrflow.tasks.risk.quadrature import risk_by_quadrature


@pytest.mark.parametrize("t", [0.02, 1.0])
def test_paths_follow_the_definition_and_average_to_the_closed_form(t):
    model, y = Quadratic(outer_share=t), np.array([[-3.0], [0.0], [2.5]])
    z = np.random.default_rng(1).standard_normal((2, 3, 200_000))
    paths, common = model.inner({"shock": y}, z), math.sqrt(1 - t) * z[0]
    expected = (math.sqrt(t) * y + common) ** 2 - (math.sqrt(t) * z[1] + common) ** 2
    np.testing.assert_allclose(paths, expected, atol=1e-12)
    error = paths.std(axis=1) / math.sqrt(paths.shape[1])
    assert (np.abs(paths.mean(axis=1) - model.exact({"shock": y[:, 0]})) < 4 * error).all()


@pytest.mark.parametrize(("level", "var"), [(0.975, 0.0804777), (0.995, 0.1375888)])
def test_the_exact_risk_matches_known_quantiles_and_quadrature(level, var):
    model = Quadratic()
    assert model.exact_risk(level)[0] == pytest.approx(var, abs=1e-7)
    assert model.exact_risk(level) == pytest.approx(risk_by_quadrature(model, level), rel=1e-5)


def test_it_keeps_the_model_contract():
    probe(checked := Model(Quadratic()), ["inner", "exact"], seed=1)
    assert Drivers.of(checked).names == ("shock",)


def test_another_horizon_is_refused():
    with pytest.raises(ValidationError, match="Leave it at 1"):
        Quadratic(horizon=2.0)
