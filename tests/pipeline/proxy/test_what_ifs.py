"""A what-if changes only what it names."""

import numpy as np
import pytest
from capital_cases import CORRELATION, NAMES, covariance, external_job, linear_value, market
from scipy import stats

from scrflow.pipeline import InputError, Job, resume, run
from scrflow.pipeline.runs.inspection import status, status_text
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

T6 = {"kind": "t", "degrees_of_freedom": 6}
PAIRS = [["rate", "equity", 0.3], ["equity", "lapse", -0.4]]
MORE = ["rate", "equity", 0.6]
BACKWARDS = list(NAMES[::-1])
OTHER = [[1, 0.1, -0.2], [0.1, 1, 0.7], [-0.2, 0.7, 1]]
CLASHING = [["rate", "equity", 0.9], ["equity", "lapse", 0.9], ["rate", "lapse", -0.5]]


def insurer(folder, copula, change=None):
    method = {"forecast": 4096} | ({} if change is None else {"what_if": {"copulas": [change]}})
    return external_job(folder / "fit.csv", linear_value(), model=market() | {"copula": copula}, method=method)


def shown_status(store):
    opened = RunStore.open(open_files(store))
    return " ".join(status_text(opened, status(opened), "").split())


@pytest.mark.parametrize(
    ("own", "change", "changed", "label"),
    [
        (T6 | {"pairs": PAIRS}, {"pairs": [MORE]}, {"pairs": [MORE, PAIRS[1]]}, "t copula, 6 degrees, rate/equity 0.6"),
        (T6 | {"pairs": PAIRS}, {"kind": "gaussian"}, {"kind": "gaussian", "degrees_of_freedom": None}, "Gaussian"),
        (T6 | {"pairs": PAIRS}, {"degrees_of_freedom": 3}, {"degrees_of_freedom": 3}, "t copula, 3 degrees"),
        (T6 | {"pairs": PAIRS}, {"kind": "t"}, {}, "t copula, 6 degrees"),
        ({"pairs": PAIRS}, {"degrees_of_freedom": 6}, T6, "t copula, 6 degrees"),
        (T6 | {"matrix": CORRELATION, "order": BACKWARDS}, {"matrix": OTHER}, {"matrix": OTHER}, "t copula, 6"),
        ({"matrix": np.eye(2), "order": BACKWARDS[:2]}, {"matrix": OTHER}, {"matrix": OTHER, "order": None}, "Gauss"),
        ({"pairs": CLASHING, "nearest": True}, {"pairs": [MORE]}, {"pairs": [MORE, *CLASHING[1:]]}, "Gaussian"),
    ],
)
def test_a_what_if_is_the_job_with_that_one_change(tmp_path, own, change, changed, label):
    first = run(insurer(tmp_path, own, change), tmp_path / "run.zarr")
    whole = {key: value for key, value in (own | changed).items() if value is not None}
    (row,) = first.what_if
    assert row["scr"] == pytest.approx(run(insurer(tmp_path, whole)).scr, rel=1e-9)
    assert row["change"].startswith(label)
    assert row["copula"].get("degrees_of_freedom") == whole.get("degrees_of_freedom")
    assert resume(first.store).what_if == first.what_if


def test_a_t_copula_has_no_degrees_to_take_from_a_gaussian_one(tmp_path):
    with pytest.raises(InputError, match=r"what_if.copulas: .*needs its `degrees_of_freedom`"):
        run(insurer(tmp_path, {}, {"kind": "t"}))


def test_a_group_keeps_its_t_copula():
    """Student margins under a t copula of the same degrees make the sum a Student variable."""
    deviations = np.array([30.0, 40.0, 20.0])
    drivers = {
        name: {"base": 0.0, "distribution": "t", "degrees_of_freedom": 6, "deviation": deviation}
        for name, deviation in zip(NAMES, deviations, strict=True)
    }
    model = {"name": "group", "units": {name: {"loss": name} for name in NAMES}, "risk_drivers": drivers}
    method = {"what_if": {"copulas": {"pairs": [MORE]}}}
    found = run(Job(model=model | {"copula": T6 | {"pairs": PAIRS}}, method=method, cluster={"kind": "inline"}))
    correlation = np.where(CORRELATION == 0.3, 0.6, CORRELATION)
    exact = stats.t.ppf(0.995, 6) * np.sqrt(covariance(deviations, correlation).sum() * 4 / 6)
    assert found.what_if[0]["scr"] == pytest.approx(exact, rel=0.015)


def test_a_store_that_filled_in_the_kind_says_so_until_its_job_is_run_again(tmp_path, capsys):
    """An earlier release stored a what-if with no kind just as one that names "gaussian", with no correction."""
    own, store = T6 | {"pairs": PAIRS}, tmp_path / "run.zarr"
    run(insurer(tmp_path, own), store)
    old = run(insurer(tmp_path, own, {"kind": "gaussian", "pairs": [MORE]}), store)
    assert "predate" not in shown_status(store)
    opened = RunStore.open(open_files(store))
    opened.manifest.corrections = []
    opened.save()

    assert resume(store).what_if == old.what_if
    assert "`scrflow run` on the job's file" in capsys.readouterr().err
    assert "named no `kind`" in shown_status(store)
    (row,) = run(insurer(tmp_path, own, {"pairs": [MORE]}), store).what_if
    assert row["change"].startswith("t copula") and row["scr"] > old.what_if[0]["scr"]
    assert "predate" not in shown_status(store)
