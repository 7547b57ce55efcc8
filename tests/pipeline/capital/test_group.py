import shutil

import numpy as np
import pytest
from capital_cases import (
    CORRELATION,
    NAMES,
    SLOPES,
    curved_value,
    external_job,
    holds,
    is_near,
    linear_scr,
    linear_split,
    linear_value,
    market,
    own_job,
    real_world,
)
from support import NORMAL_VAR, job

from scrflow.pipeline import InputError, Job, resume, run

HEALTH = np.array([1000.0, -50.0, 150.0])
SMALL = {"forecast": 4096}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """`health` has other names for its drivers, and no distribution or value today of its own."""
    folder = tmp_path_factory.mktemp("units")
    for name, value, settings in [
        ("life", linear_value(), {"method": SMALL}),
        ("health", linear_value(HEALTH), {"model": {}, "names": ("yield", "equity", "lapse")}),
        ("curved", curved_value, {"degree": 3, "method": SMALL}),
        ("noisy", linear_value(), {"noise": 60.0, "method": SMALL}),
    ]:
        run(external_job(folder / "fit.csv", value, **settings), folder / f"{name}.zarr")
    return folder


def group(folder, units, model=None, **tables):
    units = {
        name: unit | {"store": str(folder / unit["store"])} if "store" in unit else unit for name, unit in units.items()
    }
    return Job(model={"name": "group", "units": units, **(model or market())}, cluster={"kind": "inline"}, **tables)


LIFE, TWO = {"life": {"store": "life.zarr"}}, {"store": "health.zarr", "share": 0.6, "drivers": {"yield": "rate"}}


def test_linear_units_have_the_closed_forms(stores):
    units = LIFE | {"health": TWO, "nonlife": {"loss": "lapse", "share": 0.5}}
    method = {"what_if": {"moves": {"equity": 0.9}, "levels": 0.99, "copulas": {"matrix": np.eye(3)}}}
    result = run(group(stores, units, capital={"by_risk": True, "own_funds": 500}, method=method))
    slopes, means = np.array([SLOPES, 0.6 * HEALTH, [0, 0, 0.5]]), np.array([0, 0, 0.5])
    total = slopes.sum(axis=0)
    assert is_near(result.scr, result.interval, linear_scr(total) + 0.5) and result.warnings == []
    assert (result.value0, result.base_loss, result.inner_paths) == pytest.approx((400, 0.5, 0))
    assert result.missed_event_chance == 1
    for rows, parts, shifts in ((result.units, slopes, means), (result.risks, np.diag(total), np.zeros(3))):
        for row, alone, part, shift in zip(rows, *linear_split(parts), shifts, strict=True):
            assert is_near(row["standalone"], row["standalone_interval"], alone + shift)
            assert is_near(row["contribution"], row["contribution_interval"], part + shift)
            assert np.ptp(row["contribution_interval"]) < 0.04 * result.scr
    assert sum(row["contribution"] for row in result.units) == pytest.approx(result.scr, rel=1e-12)
    independent, lower, moved = result.what_if
    assert is_near(independent["scr"], independent["interval"], linear_scr(total, correlation=np.eye(3)) + 0.5)
    assert is_near(lower["scr"], lower["interval"], linear_scr(total) * 2.326348 / NORMAL_VAR + 0.5)
    assert (moved["value0"], moved["own_funds"], moved["scr"]) == pytest.approx((377, 477, result.scr))


def test_a_curved_unit_on_a_file_of_scenarios_matches_numpy(stores, tmp_path):
    x = real_world(20_000)
    np.savetxt(
        tmp_path / "world.csv",
        np.vstack([np.arange(20_000), x]).T,
        "%.17g",
        ",",
        header="id," + ",".join(NAMES),
        comments="",
    )
    result = run(
        group(
            stores,
            LIFE | {"curved": {"store": "curved.zarr", "share": 0.5}},
            {"scenarios": str(tmp_path / "world.csv")},
        )
    )
    losses = np.array([250 - linear_value()(x), 0.5 * (250 - curved_value(x))])
    assert result.scr == pytest.approx(np.sort(losses.sum(axis=0))[19_899])
    assert [row["standalone"] for row in result.units] == pytest.approx(np.sort(losses)[:, 19_899])
    near = np.argsort(losses.sum(axis=0))[19_870:19_925]
    assert [row["contribution"] for row in result.units] == pytest.approx(losses[:, near].mean(axis=1), rel=0.02)


def test_a_units_noise_counts_in_full_when_it_is_held_twice(stores):
    halves = {name: {"store": "noisy.zarr", "share": 0.5} for name in "ab"}
    exact, whole, twice = (
        run(group(stores, units, method={"forecast": 16_384}))
        for units in (LIFE, {"a": {"store": "noisy.zarr"}}, halves)
    )
    assert twice.interval == pytest.approx(whole.interval) and np.ptp(whole.interval) > 1.5 * np.ptp(exact.interval)
    assert holds(whole.interval, linear_scr()) and holds(twice.units[0]["contribution_interval"], linear_scr() / 2)


def test_own_models_keep_their_losses_and_the_store_stands_alone(tmp_path):
    """Both are in a file of one name. The second's loss is discounted, by a driver."""
    discounted = "    def loss(self, state, value, value0):\n        return (value - value0) * (0.5 + 0 * state['y'])\n"
    for name, methods in (("a", ""), ("b", discounted)):
        (tmp_path / name).mkdir()
        method = {"name": "lsmc", "outer": 4096, "degree": 1}
        run(
            own_job(tmp_path / name, "    drivers = ['x', 'y']\n" + methods, parameters={"noise": 0.0}, method=method),
            tmp_path / name / "run.zarr",
        )
    normal = {"base": 0.0, "distribution": "normal", "deviation": 0.5}
    units = {name: {"store": f"{name}/run.zarr"} for name in "ab"}
    first = run(
        group(tmp_path, units, {"risk_drivers": {"x": normal, "y": normal}}, method=SMALL), tmp_path / "group.zarr"
    )
    for name in "ab":
        shutil.rmtree(tmp_path / name)
    more = resume(tmp_path / "group.zarr", changes={"method.forecast": 16_384})
    assert first.value0 == -200 and is_near(more.scr, more.interval, 1.5 * 2.5 * NORMAL_VAR)
    assert more.units[0]["contribution"] == pytest.approx(2 * more.units[1]["contribution"])


def test_failed_validation_extrapolation_and_another_base_reach_the_group(stores, tmp_path):
    external_job(tmp_path / "check.csv", curved_value, seed=2, rows=30)
    model = market() | {"validation": str(tmp_path / "check.csv")}
    unit = external_job(tmp_path / "fit.csv", curved_value, model=model, method=SMALL)
    run(unit, tmp_path / "poor.zarr")
    wider = market(deviations=[0.006, 0.5, 0.2], base=[0.021, 1.0, 1.0])
    grouped = group(tmp_path, {"poor": {"store": "poor.zarr"}}, wider, method=SMALL)
    warnings = "\n".join(run(grouped, tmp_path / "group.zarr").warnings)
    assert 'Unit "poor": The proxy failed its validation' in warnings and 'In unit "poor", ' in warnings
    assert "rate at a base of 0.02, and the group's rate has 0.021" in warnings

    resume(tmp_path / "poor.zarr", changes={"capital.by_risk": True})
    assert run(grouped, tmp_path / "group.zarr").blocks_computed == 0
    shutil.rmtree(tmp_path / "poor.zarr")
    run(unit.changed({"method.degree": 2}), tmp_path / "poor.zarr")
    with pytest.raises(InputError, match=r"model.units.poor.store has changed"):
        run(grouped, tmp_path / "group.zarr")


def test_bad_units_are_refused_before_any_work(stores, tmp_path):
    run(job(), stores / "nested.zarr")
    run(job(method="lsmc", outer=2000, risk={"horizon": 2}), stores / "later.zarr")
    fails = "    def inner(self, state, z):\n        assert z[0].size < 100\n        return z[0]\n"
    with pytest.raises(RuntimeError):
        run(own_job(tmp_path, fails), stores / "unfinished.zarr")
    for units, tables, message in [
        ({"a": {"store": "health.zarr"}}, {}, 'model.units.a: the group lacks its driver "yield"'),
        ({"a": {"loss": "claims"}}, {}, 'the group lacks its driver "claims"'),
        ({"a": {"store": "life.zarr", "drivers": {"rat": "rate"}}}, {}, 'the unit has no driver "rat"'),
        (LIFE | {"a": {"store": "later.zarr"}}, {}, "the group has 1, life has 1, a has 2. Fit them at one horizon"),
        ({"a": {"store": "unfinished.zarr"}}, {}, "model.units.a.store: The run in .* has not finished"),
        ({"a": {"store": "nested.zarr"}}, {}, "holds no proxy"),
        ({"a": {"store": "none.zarr"}}, {}, "There is no scrflow store"),
        ({"a": {"store": "life.zarr", "share": 60}}, {}, "For 60%, write 0.6"),
        ({"a": {"store": "life.zarr", "loss": "rate"}}, {}, "expected either a `store`"),
        (LIFE, {"method": {"name": "guided"}}, 'only "lsmc" works with a group'),
        (LIFE, {"method": {"validation": True}}, "method.validation: a group's units are fitted in their own jobs"),
    ]:
        with pytest.raises(InputError, match=message):
            run(group(stores, units, **tables), tmp_path / "group.zarr")
    assert not (tmp_path / "group.zarr").exists()


def test_invalid_correlations_are_mended_only_on_request(stores):
    model = market(correlation=np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1.0]]))
    with pytest.raises(InputError, match="set `nearest = true`"):
        group(stores, LIFE, model)
    model["copula"]["nearest"] = True
    result = run(group(stores, LIFE, model, method={"forecast": 16_384}))
    nearest = np.array([[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]])  # Higham's own example
    assert is_near(result.scr, result.interval, linear_scr(correlation=nearest))
    assert "Its largest change is 0.239" in result.warnings[0] and "is 0.7607 in place of 1" in result.warnings[0]
    valid = market(correlation=CORRELATION)
    valid["copula"]["nearest"] = True
    assert run(group(stores, LIFE, valid, method=SMALL)).warnings == []


def claims_scr(folder, text, **options):
    (folder / "claims.csv").write_text(text)
    claims = {"base": 0.0, "distribution": "empirical", "table": {"file": str(folder / "claims.csv"), **options}}
    return run(group(folder, {"a": {"loss": "claims"}}, {"risk_drivers": {"claims": claims}}, method=SMALL))


def test_an_empirical_marginal_is_a_sample_or_a_table_of_quantiles(tmp_path):
    sample = "id,amount\n" + "".join(f"{i},{7 * i % 2000}\n" for i in range(1, 2001))
    result = claims_scr(tmp_path, sample)
    assert result.scr == pytest.approx(1989.5, abs=2) and result.warnings == [] and "2,000 equally" in result.inputs[0]
    for table in (
        "probability,claims\n0,0\n0.9,10\n0.99,50\n1,150\n",
        "Percentile;Loss\n100;150\n99;50\n90;10\n0;0\n",
        "x,level\n0,0%\n10,90%\n50,99%\n150,100%\n",
    ):
        result = claims_scr(tmp_path, table)
        assert holds(result.interval, 100) and result.warnings == []
    short = "probability,claims\n0,0\n0.9,10\n0.99,50\n"
    result = claims_scr(tmp_path, short, bounded=True)
    assert result.scr == 50 and "outermost 1.00%" in result.warnings[0]
    for table, message in [
        (short, r"highest 1\.00%, beyond 50.*`bounded = true`"),
        ("probability,claims\n0.1,0\n0.2,10\n0.7,50\n", "also sum to 1"),
        ("probability,claims\n1,0\n0.1,10\n0.01,50\n", "is not cumulative"),
        ("F,claims\n0,0\n0.9,10\n1,50\n", 'column "F" may hold the probabilities'),
        ("a,b\n1.5,7\n0.5,3\n2.5,4\n", "several columns that could be the values"),
        ("1.5\n0.5\n2.5\n", "no row of column names"),
        (sample + "Kennzahl,999.5\n", "may be summaries"),
    ]:
        with pytest.raises(InputError, match=message):
            claims_scr(tmp_path, table)
