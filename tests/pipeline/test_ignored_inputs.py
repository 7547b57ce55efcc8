"""What a job declares and its model ignores, a driver or the horizon, draws a warning. A sound model draws none."""

import numpy as np
import pytest
from capital_cases import SLOPES, external_job, linear_value, market
from outside_software import DRIVERS, exact, go_round, software_job
from support import job, own_model

from scrflow.pipeline import InputError, Job, resume, run
from scrflow.pipeline.runs.checks.verdict import check
from scrflow.tasks.proxy.idle import idle_in_values

SMALL = {"forecast": 8192}
TWO = """
outer_dimension = 2
def outer(self, z):
    return {outer}
def inner(self, state, z):
    return {inner} + z[0]
"""
XY = "{'x': z[0], 'y': z[1]}"
MANAGED = """
driver_ranges = {'x': (-4, 4), 'y': (0, 1)}
def state_at(self, drivers):
    return drivers
"""


def idle(warnings):
    return [warning.split('"')[1] for warning in warnings if "no value" in warning]


@pytest.mark.parametrize(
    ("outer", "inner", "more", "names"),
    [
        (XY, "state['x']", "", ["y"]),
        ("{'y': z[0], 'x': 0.8 * z[0] + 0.6 * z[1]}", "state['x']", "", ["y"]),
        ("{'x': z[0], 'y': z[1], 'level': np.exp(z[1])}", "state['x']", "drivers = ('x', 'y')", ["y"]),
        ("{'x': z[0], 'y': z[1] > 2}", "state['x']", "", ["y"]),
        ("{'x': z[0], 'y': 0 * z[1] + 0.5}", "state['x']", MANAGED, ["y"]),
        ("{'x': z[0], 'y': 0 * z[1] + 0.5}", "state['x'] * state['y']", MANAGED, []),
        (XY, "state['x'] + 1e-6 * state['y']", "", []),
        (XY, "state['x'] + 9 * (state['y'] > 4)", "", []),
        (XY, "state['x'] + (state['x'] < -3) * (z[0] > 1) * state['y']", "", []),
        (XY, "state['x']", "def loss(self, state, value, value0):\n    return value + state['y']", []),
        ("{'x': z[0] + z[1], 'a': np.exp(z[0]), 'b': z[1]}", "state['a'] + state['b']", "drivers = ('x',)", []),
        ("{'x': z[0], 'y': z[1], 'event': z[1] > 2.6}", "state['x'] + state['event']", "", []),
    ],
)
def test_a_driver_that_a_model_ignores_is_named(tmp_path, outer, inner, more, names):
    factory = own_model(tmp_path, TWO.format(outer=outer, inner=inner) + more)
    assert idle(run(job(factory, inner=2)).warnings) == names


def test_check_names_it_too(tmp_path):
    assert idle(check(job(own_model(tmp_path, TWO.format(outer=XY, inner="state['y']")))).warnings) == ["x"]


def test_a_column_that_moves_no_fitting_value_is_named(tmp_path):
    asked = external_job(tmp_path / "fit.csv", linear_value(SLOPES * [1, 1, 0]), noise=2.0, method=SMALL)
    assert idle(check(asked).warnings) == idle(run(asked).warnings) == ["lapse"]


@pytest.mark.parametrize(
    ("part", "noise", "drivers", "share"),
    [
        (lambda x: 0, 0, 3, 1),
        (lambda x: 0, 0.05, 3, 1),
        (lambda x: 0, 0.05, 25, 1),
        (lambda x: 0.003 * x[0], 0, 3, None),
        (lambda x: 0.05 * x[0], 0.3, 3, 0),
        (lambda x: 0.05 * x[0], 5, 3, 0),
        (lambda x: 0.1 * x[0] * x[1], 0.05, 25, 0),
        (lambda x: 3 * (x[0] > 2.4), 0.05, 3, 0),
    ],
)
def test_noise_is_not_taken_for_idleness(part, noise, drivers, share):
    """`share` is that of the samples in which the first driver is to be named. With None the others are smooth."""
    random, named = np.random.default_rng(4), []
    for _ in range(20):
        x = random.standard_normal((drivers, 1500))
        kink = 0 if share is None else 0.2 * np.abs(x[2])
        values = 50 + x[1:].mean(axis=0) * (drivers - 1) ** 0.5 + kink + part(x) + noise * random.standard_normal(1500)
        named.append(idle_in_values(list(map(str, range(drivers))), x, values))
    assert all(names in ([], ["0"]) for names in named)
    assert named.count(["0"]) >= 18 if share else not any(named)


def test_software_that_ignores_a_driver_is_found_out(tmp_path):
    drivers = {"x": DRIVERS["x"], "y": DRIVERS["y"], "spread": DRIVERS["x"]}
    asked = software_job(tmp_path, risk_drivers=drivers)
    program = tmp_path / "engine.pl"
    program.write_text(program.read_text().replace("$y, $paths", "$y, undef, $paths"))
    assert idle(finding.detail for finding in check(asked).checks) == ["spread"]
    by_hand = software_job(tmp_path, risk_drivers=drivers, exchange="requests", deterministic=True)
    assert idle(go_round(by_hand, tmp_path / "run.zarr", exact)[0].warnings) == ["spread"]


def test_a_group_names_a_driver_that_no_unit_uses_and_joins_one_horizon_only(tmp_path):
    asked = external_job(tmp_path / "fit.csv", linear_value(), method=SMALL, risk={"horizon": 3})
    unit = run(asked, tmp_path / "unit.zarr")
    said = "distributions are taken as those of that horizon"
    assert said in " ".join(str(unit).split()) and said in resume(unit.store).warnings[0]
    assert said in check(asked).warnings[0]

    model = market() | {"name": "group", "units": {"life": {"store": unit.store}}, "copula": {}}
    model["risk_drivers"]["storm"] = DRIVERS["x"]
    group = Job(model=model, method=SMALL, cluster={"kind": "inline"})
    with pytest.raises(InputError, match="the group has 1, life has 3"):
        run(group)
    warnings = run(group.changed({"risk.horizon": 3})).warnings
    assert idle(warnings) == ["storm"] and any(text.startswith("risk.horizon is 3") for text in warnings)


@pytest.mark.parametrize(("spread", "is_warned"), [("1", True), ("horizon ** 0.5", False)])
def test_a_model_that_takes_the_horizon_must_use_it(tmp_path, spread, is_warned):
    factory = own_model(tmp_path, f"def __init__(self, horizon):\n    self.pause, self.noise = 0, {spread}")
    warnings = run(job(factory, inner=2, risk={"horizon": 2})).warnings
    assert any("same results as with a horizon of 1" in text for text in warnings) == is_warned
