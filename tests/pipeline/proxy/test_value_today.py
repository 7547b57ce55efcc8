"""Today's value from fitting files, where the proxy misfits at the base."""

import numpy as np
import pytest
from support import NORMAL_VAR

from scrflow.pipeline import Job, compare, run

RANDOM = np.random.default_rng(8)
X, Z = RANDOM.uniform(-4, 4, (3, 2500)), RANDOM.standard_normal(2500)
DRIVERS = {name: {"base": 0.0, "distribution": "normal", "deviation": 1.0} for name in "abc"}
INLINE, FORECAST = {"kind": "inline"}, {"name": "lsmc", "forecast": 2**14}
KINKED = 500 - 40 * np.maximum(-X[0], 0)


def fitted(folder, values, drivers=DRIVERS, method=None, **tables):
    rows = np.column_stack([np.arange(len(values)), *X, values])
    np.savetxt(folder / "fit.csv", rows, "%.12g", ",", header="id,a,b,c,value", comments="")
    file = str(folder / "fit.csv")
    model = {"name": "external", "fitting": file, "risk_drivers": drivers, "vouched": [file]}
    return run(Job(model=model, method=FORECAST | (method or {}), cluster=INLINE, **tables), folder / "run.zarr")


def test_a_kink_at_the_base(tmp_path):
    what_if = {"levels": 0.995, "moves": [{"a": 0.0}]}
    result = fitted(tmp_path, KINKED + Z, method={"what_if": what_if}, capital={"by_risk": True})
    assert result.base_loss > 8, "the proxy alone is this far off"
    assert result.value0 == result.own_funds == pytest.approx(500, abs=1)
    assert result.scr == pytest.approx(40 * NORMAL_VAR, abs=4)
    assert 0 < result.value0_standard_error < 1 and "misfits at the base" in " ".join(result.warnings)
    assert sum(row["contribution"] for row in result.risks) + result.base_loss == pytest.approx(result.scr)
    for row in result.what_if:
        assert (row["value0"], row["scr"]) == pytest.approx((result.value0, result.scr))

    model = {"name": "group", "units": {"life": {"store": str(tmp_path / "run.zarr")}}, "risk_drivers": DRIVERS}
    group = run(Job(model=model, method=FORECAST, cluster=INLINE))
    assert (group.value0, group.scr) == pytest.approx((result.value0, result.scr))

    (tmp_path / "later").mkdir()
    later = fitted(tmp_path / "later", 500 + 40 * X[0])
    steps = compare(tmp_path / "run.zarr", tmp_path / "later" / "run.zarr").steps
    assert sum(step["change"] for step in steps) == pytest.approx(later.scr - result.scr)


@pytest.mark.parametrize(
    "values",
    [500 + 30 * X[0] - X[1] ** 4, 500 + 30 * X[0] + 60 * Z, 500 + 30 * X[0] - 900 * (Z > 2.5), KINKED + 400 * Z],
    ids=["polynomial", "noisy", "rare losses", "hidden by noise"],
)
def test_the_proxy_stands_where_nothing_shows_a_misfit(tmp_path, values):
    result = fitted(tmp_path, values, capital={"by_risk": True})
    assert result.base_loss == pytest.approx(0, abs=1e-9) and result.value0_standard_error is None


def test_a_misfit_that_cancels_in_the_loss_is_left(tmp_path):
    drivers = DRIVERS | {"b": {"base": 0.0, "distribution": "fixed"}}
    result = fitted(tmp_path, 500 + 40 * X[0] - 25 * np.abs(X[1]), drivers)
    assert result.value0 < 492 and result.scr == pytest.approx(40 * NORMAL_VAR, abs=2)
