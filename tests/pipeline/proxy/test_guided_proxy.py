"""The proxy that a guided run keeps: in the result, in `predict` and `export`, in `compare`, and as a group's unit."""

import csv
import io
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from capital_cases import external_job, is_near, linear_value, own_job
from outside_software import go_round, software_job
from support import NORMAL_VAR, job, scrflow

from scrflow.pipeline import InputError, Job, compare, open_run, resume, run
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

pytestmark = pytest.mark.filterwarnings("ignore:Valuations do not correct")

# Today's value is simulated, and is `growth` less than the base's. Paths share most of their noise.
BOOK = """\
import numpy as np

class Book:
    inner_dimension = today_dimension = 2

    def __init__(self, count=3, kink=0.0, cliff=0.0, growth=0.0, spike=0.0, spread=1.0, noise=30.0):
        self.names = [f"d{i}" for i in range(count)]
        self.outer_dimension, self.spread, self.noise = count, spread, noise
        self.kink, self.cliff, self.growth, self.spike = kink, cliff, growth, spike

    def outer(self, z):
        return dict(zip(self.names, [1 + self.spread * z[0], *(1 + z[1:])]))

    def value(self, x):
        index = sum(x[name] - 1 for name in self.names) / np.sqrt(len(self.names))
        fall = self.cliff * (x["d1"] > 3.2) * (1 + 0.3 * x["d0"])
        return 100 + 10 * index - self.kink * np.abs(x["d2"] - 1) - fall + self.spike * (index == 0)

    def inner(self, state, z):
        return self.value(state) + self.noise * (z[0] + 0.1 * np.sin(37 * z[1] + 50 * state["d0"]))

    def today(self, z):
        return self.inner(dict.fromkeys(self.names, 1.0), z) - self.growth

    def loss(self, state, value, value0):
        return value0 - value
"""
exec(BOOK, NAMESPACE := {})
Book, LINEAR_SCR = NAMESPACE["Book"], 10 * NORMAL_VAR
INLINE = {"kind": "inline"}


def booked(folder, method=None, **parameters):
    (folder / "book.py").write_text(BOOK)
    model = {"factory": f"{folder / 'book.py'}:Book", **parameters}
    store = folder / f"{len(list(folder.iterdir()))}.zarr"
    return run(Job(seed=1, model=model, method=method or {"budget": 60_000}, cluster=INLINE), store)


def scenarios(count, rows=2000, width=1.0):
    return {f"d{i}": 1 + width * z for i, z in enumerate(np.random.default_rng(5).standard_normal((count, rows)))}


def base_of(result):
    return {driver["name"]: driver["base"] for driver in result.proxy["drivers"]}


def as_a_spreadsheet(text, x):
    """The formulas of docs/proxy-files.md, one for one."""
    rows = list(csv.reader(io.StringIO(text)))[1:]
    (least, most, above), by_kind = rows[:3], lambda kind: [row for row in rows if row[0] == kind]
    variables = []
    for column in range(3, len(above)):
        found = sum(float(row[column]) * (x[row[1]] - float(row[2])) for row in by_kind("driver"))
        variables.append(found if above[column] == "" else 1.0 * (found > float(above[column])))

    def total(kind):
        return sum(
            float(row[2]) * np.prod([v ** int(n) for v, n in zip(variables, row[3:], strict=True)], axis=0)
            for row in by_kind(kind)
        )

    return np.clip(total("term"), float(least[2]), float(most[2])) + total("step")


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return booked(tmp_path_factory.mktemp("linear"))


@pytest.fixture(scope="module")
def cliff(tmp_path_factory):
    return booked(tmp_path_factory.mktemp("cliff"), cliff=40.0, kink=3.0)


def test_a_plain_run_keeps_a_proxy_and_adds_no_stage_and_no_line(linear):
    x = scenarios(3)
    assert linear.predict(x) - linear.value0 == pytest.approx(Book().value(x) - 100, abs=0.02 * LINEAR_SCR)
    assert linear.proxy["scr"] == pytest.approx(LINEAR_SCR, rel=0.01)
    for driver in linear.proxy["drivers"]:
        assert driver["base"] == 1 and driver["low"] < -2 and driver["high"] > 4
        assert driver["swing"] == pytest.approx(2 * 3.09 * 10 / np.sqrt(3), rel=0.03)
    assert "forecast" not in RunStore.open(open_files(linear.store)).live_stages()
    assert "swing" not in str(linear)
    again = resume(linear.store)
    assert again.proxy == linear.proxy and again.blocks_computed == 0


def test_a_larger_run_fits_its_proxy_again(tmp_path):
    first = booked(tmp_path, {"budget": 20_000})
    assert resume(first.store, changes={"method.budget": 60_000}).proxy["fit"] != first.proxy["fit"]


def test_the_proxy_passes_through_todays_value_where_no_polynomial_would(tmp_path):
    result = booked(tmp_path, kink=3.0)
    assert result.predict(base_of(result)) == pytest.approx([result.value0], abs=0.001 * result.scr)
    assert result.proxy["scr"] == pytest.approx(result.scr, rel=0.02)


def test_todays_value_is_not_taken_for_the_bases_if_a_year_lies_between(tmp_path):
    result = booked(tmp_path, growth=0.4)
    assert result.predict(base_of(result)) - result.value0 == pytest.approx([0.4], abs=0.15)


def test_a_spike_at_the_base_does_not_bend_the_tail(tmp_path):
    result = booked(tmp_path, {"budget": 60_000, "degree": 1}, spike=20.0)
    assert result.proxy["scr"] == pytest.approx(LINEAR_SCR + 20, rel=0.02)


def test_the_exported_table_gives_the_values_of_predict_with_steps_and_bounds(cliff, tmp_path):
    text, x = cliff.export(tmp_path / "proxy.csv").read_text(), scenarios(3, width=4.0)
    assert text.count("\nstep,") == 2  # its size, and its slope
    with pytest.warns(UserWarning) as caught:
        values = cliff.predict(x)
    said = " ".join(str(warning.message) for warning in caught)
    assert "outside the fitted range" in said and "held at the least or the most" in said
    assert as_a_spreadsheet(text, x) == pytest.approx(values, rel=1e-10, abs=1e-9)
    near = {"d0": np.array([0.0, 0.0, 2.0]), "d1": np.array([3.0, 3.4, 3.4]), "d2": np.zeros(3)}
    assert cliff.predict(near) == pytest.approx(Book(cliff=40.0, kink=3.0).value(near), abs=2)
    cliff.report(tmp_path / "report.html")
    assert "d1 above 3.2" in (tmp_path / "report.html").read_text("utf-8")


def test_predict_warns_where_the_fit_is_noisy_and_only_there(tmp_path):
    result = booked(tmp_path, {"budget": 20_000, "degree": 6}, noise=100.0)
    corner = {driver["name"]: driver["low" if driver["name"] == "d0" else "high"] for driver in result.proxy["drivers"]}
    for point, is_noisy in (({name: (1 + end) / 2 for name, end in corner.items()}, True), (base_of(result), False)):
        with pytest.warns(UserWarning) as caught:
            result.predict(point)
        assert any("noise alone" in str(warning.message) for warning in caught) == is_noisy


def test_the_example_in_the_manual_has_the_value_that_it_states():
    page = (Path(__file__).parents[3] / "docs" / "proxy-files.md").read_text("utf-8")
    table = page[page.index("kind,name,number") :].partition("```")[0]
    assert f"value: {as_a_spreadsheet(table, {'rate': 0.02, 'lapse': 1.4}):.3f} for a rate of 0.02" in page


def test_the_table_of_200_drivers_is_small(tmp_path):
    result, x = booked(tmp_path, count=200, kink=3.0), scenarios(200, rows=50, width=0.5)
    text = result.export(tmp_path / "proxy.csv").read_text()
    assert len(text) < 80_000
    assert as_a_spreadsheet(text, x) == pytest.approx(result.predict(x), rel=1e-10)


def test_the_commands_agree_with_python_and_say_that_nothing_is_corrected(cliff, tmp_path):
    (frame := pd.DataFrame(scenarios(3, rows=5))).to_csv(tmp_path / "in.csv", index=False)
    predicted, exported = scrflow("predict", cliff.store, tmp_path / "in.csv"), scrflow("export", cliff.store)
    found = pd.read_csv(io.StringIO(predicted.stdout))
    assert found["value"].to_numpy() == pytest.approx(cliff.predict(frame[["d2", "d0", "d1"]]), rel=1e-12)
    assert (found["low"] < found["value"]).all()
    assert exported.stdout == cliff.export(tmp_path / "proxy.csv").read_text()
    for done in (predicted, exported):
        assert "do not correct" in done.stderr and f"corrected SCR is {cliff.scr:.4g}." in done.stderr


def test_python_serves_lsmc_too_and_replaces_no_file_unasked(tmp_path):
    result, path = run(external_job(tmp_path / "fit.csv", linear_value())), tmp_path / "proxy.csv"
    path.write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        result.export(path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert result.export(path, overwrite=True).read_text().startswith("term,coefficient,rate,equity,lapse\n")
        assert result.predict({"rate": [0.02, 0.03], "equity": 1, "lapse": 1.1}) == pytest.approx([244, 274])
    with pytest.warns(UserWarning, match="1 of 1 scenarios are outside"):
        result.predict({"rate": 2, "equity": 1, "lapse": 1})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"d0": 1, "d1": 1}, "no values for d2"),
        ({"d0": 1, "d1": 1, "d2": 1, "d22": 1}, 'no driver "d22"'),
        ({"d0": [1, np.nan], "d1": 1, "d2": 1}, '"d0" is nan at position 1'),
        ({"d0": [1, None], "d1": 1, "d2": 1}, '"d0" is nan at position 1'),
        ({"d0": np.ma.masked_equal([1, -9999], -9999), "d1": 1, "d2": 1}, '"d0" is nan at position 1'),
        (pd.DataFrame({"d0": pd.array([1, None], "Int64"), "d1": 1, "d2": 1}), '"d0"'),
        ({"d0": ["1,5"], "d1": 1, "d2": 1}, "only numbers"),
        ({"d0": [[1, 2]], "d1": 1, "d2": 1}, "the shape"),
        ({"d0": [1, 2], "d1": [1], "d2": 1}, "2 for d0, 1 for d1"),
        ({"d0": [], "d1": [], "d2": []}, "at least one"),
        (pd.DataFrame([[1, 1, 1, 2]], columns=["d0", "d1", "d2", "d0"]), 'two columns "d0"'),
        (np.ones((2, 3)), "found ndarray"),
    ],
)
def test_scenarios_that_are_refused(linear, given, message):
    with pytest.raises(InputError, match=message):
        linear.predict(given)


def test_a_run_without_a_proxy_says_what_to_do(tmp_path):
    with pytest.raises(InputError, match='"guided" or "lsmc"'):
        run(job()).predict({"x": 1})
    shutil.unpack_archive(Path(__file__).parents[2] / "format_2" / "software-finished.zip", tmp_path)
    with pytest.raises(InputError, match="scrflow resume"):
        open_run(tmp_path / "job.zarr").export(tmp_path / "proxy.csv")
    result, x = resume(tmp_path / "job.zarr"), {"rate": np.array([0.02, 0.01]), "equity": np.array([1.0, 0.8])}
    assert result.predict(x) == pytest.approx(300 + 2000 * x["rate"] - 120 / x["equity"], abs=0.05 * result.scr)


def group(stores, names, base=1.0, **more):
    drivers = {name: {"base": base, "distribution": "normal", "deviation": 1.0} for name in names}
    units = {f"unit{i}": {"store": str(store), **more} for i, store in enumerate(stores)}
    return run(Job(model={"name": "group", "units": units, "risk_drivers": drivers}, cluster=INLINE))


def test_guided_units_add_up_to_the_closed_form(linear, cliff):
    result = group([linear.store, cliff.store], ["d0", "d1", "d2"], share=0.5)
    x = scenarios(3, rows=2_000_000)
    losses = 100 - (Book().value(x) + Book(cliff=40.0, kink=3.0).value(x)) / 2
    assert result.scr == pytest.approx(np.quantile(losses, 0.995), rel=0.02)
    assert result.value0 == pytest.approx((linear.value0 + cliff.value0) / 2)
    assert is_near(result.units[0]["standalone"], result.units[0]["standalone_interval"], LINEAR_SCR / 2)
    assert result.warnings == []


def test_the_error_that_pairing_cancels_in_a_unit_is_not_counted_in_the_group(tmp_path):
    unit = booked(tmp_path, {"budget": 60_000, "sampler": "random"})
    result = group([unit.store], ["d0", "d1", "d2"])
    assert is_near(result.scr, result.interval, LINEAR_SCR)
    assert np.ptp(result.interval) / 2 < 1.96 * unit.value0_standard_error


def test_outside_software_serves_as_a_unit(tmp_path):
    asked = software_job(tmp_path, {"budget": 100_000}, exchange="requests", value0=None)
    go_round(asked, tmp_path / "unit.zarr")
    unit = open_run(tmp_path / "unit.zarr")
    assert unit.predict({"x": 0, "y": 0}) == pytest.approx([unit.value0], abs=0.01)
    result = group([unit.store], ["x", "y"], base=0.0)
    assert result.value0 == unit.value0 and is_near(result.scr, result.interval, np.hypot(10, 5) * NORMAL_VAR)


def test_a_proxy_that_lacks_an_event_says_so_wherever_it_is_used(tmp_path):
    """The jump rests on an entry of the state that is no driver."""
    parameters = {"jump": 30.0, "noise": 10.0}
    asked = own_job(tmp_path, '    drivers = ("x", "y")\n', parameters=parameters, method={"budget": 60_000}, seed=3)
    unit = run(asked, tmp_path / "unit.zarr")
    assert unit.scr > 30 and unit.proxy["scr"] == pytest.approx(5 * NORMAL_VAR + 0.02 * 30, rel=0.1)
    with pytest.warns(UserWarning, match="lack that correction"):
        assert unit.predict({"x": 0, "y": 0}) == pytest.approx([100 + 0.02 * 30], abs=0.3)
    assert "lack that correction" in group([unit.store], ["x", "y"], base=0.0).warnings[0]
    assert "lack that correction" in compare(unit, unit).warnings[0]


def test_an_event_that_follows_from_the_drivers_is_kept(tmp_path):
    methods = """
    drivers = ("x", "y")

    def outer(self, z):
        return {"x": z[0], "y": z[1], "event": z[0] - z[1] > 3}
"""
    result = run(own_job(tmp_path, methods, parameters={"jump": 30.0}, method={"budget": 60_000}))
    assert result.predict({"x": [1.6, 1.4], "y": -1.5}) == pytest.approx([128.8, 98.2], abs=0.5)
    assert result.proxy["scr"] == pytest.approx(result.scr, rel=0.02)


@pytest.mark.parametrize("method", [None, {"name": "lsmc", "outer": 65_536, "degree": 1}], ids=["guided", "lsmc"])
def test_compare_finds_the_risk_that_grew(linear, tmp_path, method):
    later = booked(tmp_path, method, spread=1.3)
    steps = {step["name"]: step["change"] for step in compare(linear, later).steps}
    assert steps.pop("d0") == pytest.approx(LINEAR_SCR * (np.sqrt((1.3**2 + 2) / 3) - 1), rel=0.05)
    assert steps["d1"] == steps["d2"] == 0 and max(map(abs, steps.values())) < 0.03 * LINEAR_SCR
