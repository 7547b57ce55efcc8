import csv
import shutil
import sys

import numpy as np
import pytest
from capital_cases import DEVIATIONS, SLOPES, external_job, holds, linear_scr, linear_value, market
from scipy.stats import norm
from support import NORMAL_VAR, contents, job, scrflow

from scrflow.pipeline import InputError, Job, compare, run
from scrflow.pipeline.runs.comparisons import steps as steps_module
from scrflow.tasks.errors import AwaitingAnswers

# The loss is a normal times curve x book x fees x scale, so every mixture's SCR is known.
PRODUCT = """\
from pathlib import Path

class Product:
    outer_dimension, inner_dimension, value0 = 1, 1, 0.0

    def __init__(self, curve, book, tables, scale=1.0, most=1e9):
        rate, fees = Path(curve).read_text().split()[0], (Path(tables) / "fees.txt").read_text()
        self.size = FACTOR * float(rate) * float(Path(book["file"]).read_text().split()[-1]) * float(fees) * scale
        if scale > most:
            raise ValueError("scale is above most")

    def outer(self, z):
        return {"x": z[0]}

    def inner(self, state, z):
        return self.size * state["x"] + 0 * z[0]

    def exact(self, state):
        return self.size * state["x"]

    def loss(self, state, value, value0):
        return value - value0
"""
INLINE = {"kind": "inline"}
EXACT = {"name": "exact", "outer": 16_384}


def close(folder, store, *, curve="1", book="1", fees="1", factor=1, keys=None, method=EXACT, seed=1):
    """Every close has files of the same names."""
    (folder / "tables").mkdir(parents=True, exist_ok=True)
    files = {"curve.txt": curve, "book.txt": book, "tables/fees.txt": fees, "model.py": f"FACTOR = {factor}\n{PRODUCT}"}
    for name, text in files.items():
        (folder / name).write_text(text)
    model = {"factory": "model.py:Product", "curve": "curve.txt", "book": {"file": "book.txt"}, "tables": "./tables"}
    run(Job._at(folder, {"seed": seed, "model": model | (keys or {}), "method": method, "cluster": INLINE}), store)
    return store


def require_steps(found, expected, rel=0.01):
    assert [step["name"] for step in found.steps] == list(expected)
    assert [step["change"] for step in found.steps] == pytest.approx(list(expected.values()), rel=rel, abs=1e-12)
    assert sum(step["change"] for step in found.steps) == pytest.approx(found.change, abs=1e-9)
    assert all(holds(step["interval"], step["change"]) for step in found.steps)


def normal(**sizes):
    return {name.replace("_", "."): size * NORMAL_VAR for name, size in sizes.items()}


@pytest.fixture(scope="module")
def closes(tmp_path_factory):
    """In two folders, both of which are gone."""
    folder = tmp_path_factory.mktemp("closes")
    first = close(folder / "q1", folder / "q1.zarr", keys={"most": 2.0})
    later = {"curve": "2", "book": "3", "fees": "5", "factor": 7, "keys": {"scale": 11.0, "most": 20.0}}
    second = close(folder / "year" / "q2", folder / "q2.zarr", **later)
    shutil.rmtree(folder / "q1")
    shutil.rmtree(folder / "year")
    return first, second


def test_each_key_takes_its_files_from_the_stores_alone(closes):
    before = [contents(store) for store in closes]
    found = compare(*closes, steps=["model.curve", "model.book.file", "model.tables", "model.factory"])
    expected = normal(model_curve=1, model_book_file=4, model_tables=24, model_factory=180)
    require_steps(found, expected | {"rest (model.most, model.scale)": 2100 * NORMAL_VAR})
    assert [contents(store) for store in closes] == before


def test_a_file_that_two_keys_name_changes_for_one_at_a_time(tmp_path):
    keys = {"book": {"file": "curve.txt"}}
    first = close(tmp_path, tmp_path / "q1.zarr", curve="1 1", keys=keys)
    second = close(tmp_path, tmp_path / "q2.zarr", curve="2 5", keys=keys)
    require_steps(compare(first, second, "model.curve,model.book"), normal(model_curve=1, model_book=8, rest=0))


def test_another_seed_is_left_to_the_rest(tmp_path):
    method = {"name": "exact", "outer": 4000, "sampler": "random"}
    first = close(tmp_path, tmp_path / "q1.zarr", method=method)
    found = compare(first, close(tmp_path, tmp_path / "q2.zarr", curve="1.01", method=method, seed=2), ["model.curve"])
    curve, rest = found.steps
    assert holds(curve["interval"], 0.01 * NORMAL_VAR) and curve["interval"][0] > 0.009 * NORMAL_VAR
    error = np.sqrt(2 * 0.995 * 0.005 / 4000) / norm.pdf(NORMAL_VAR)
    assert rest["name"] == "rest (seed)" and np.ptp(rest["interval"]) == pytest.approx(2 * 1.96 * error, rel=0.3)
    assert curve["change"] + rest["change"] == pytest.approx(found.after["value"] - found.before["value"])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (["model.curve", "model.curvy"], 'neither run has this key. Did you mean "model.curve"'),
        (["curve"], 'Did you mean "model.curve"'),
        (["model.py"], "Source goes with model.factory"),
        (["model.curve", "risk.level"], "do not differ in this key.* They differ in .*model.tables"),
        (["model.book", "model.book.file"], "has changed this key already"),
        (["model.curve", "model.scale"], r"(?s)later model.curve, model.scale\..*scale is above most.*KEY\+KEY"),
        (["seed"], "one seed"),
        (["cluster.kind"], "changes neither"),
        ("model.curve,", "a key is empty"),
        ([3], "expected a list of keys"),
    ],
)
def test_a_bad_step_is_refused_before_any_work(closes, steps, message, monkeypatch):
    monkeypatch.delattr(steps_module, "coordinate")
    with pytest.raises(InputError, match=message):
        compare(*closes, steps=steps)


def test_a_nested_key_and_a_whole_table_of_a_built_in(tmp_path):
    slopes, deviations, stores = SLOPES * [1.5, 1, 1], DEVIATIONS * [1.2, 1.4, 1], (tmp_path / "a", tmp_path / "b")
    method = {"forecast": 32_768}
    run(external_job(tmp_path / "fit.csv", linear_value(), method=method), stores[0])
    later = market(deviations, np.eye(3))
    run(external_job(tmp_path / "fit.csv", linear_value(slopes), model=later, method=method), stores[1])
    (tmp_path / "fit.csv").unlink()
    keys = ["model.risk_drivers.equity.deviation", "model.fitting", "model.risk_drivers"]
    half = DEVIATIONS * [1, 1.4, 1]
    scrs = [linear_scr(), linear_scr(SLOPES, half), linear_scr(slopes, half), linear_scr(slopes, deviations)]
    changes = np.diff([*scrs, linear_scr(slopes, deviations, np.eye(3))])
    expected = dict(zip([*keys, "rest (model.copula.matrix)"], changes, strict=True))
    require_steps(compare(*stores, steps=keys), expected, rel=0.08)


def test_policies_are_calibrated_to_the_other_runs_life_table(tmp_path):
    def valued(age, qx, name):
        (tmp_path / "book.csv").write_text(f"id,type,sex,age,term,premium\n1,unit-linked,male,{age},10,100\n")
        rows = "".join(f"{at},{min(qx * 1.09**at, 1)}\n" for at in range(121))
        (tmp_path / "table.csv").write_text(f"age,qx\n{rows}")
        files = {"policies": str(tmp_path / "book.csv"), "mortality": str(tmp_path / "table.csv")}
        return run(job("portfolio", "mean", parameters=files, samples=512), tmp_path / name)

    between, first, second = valued(70, 5e-5, "between"), valued(50, 5e-5, "a"), valued(70, 1e-4, "b")
    (tmp_path / "book.csv").unlink()
    expected = {"model.policies": between.mean - first.mean, "model.mortality": second.mean - between.mean, "rest": 0}
    require_steps(compare(first, second, steps=list(expected)[:2]), expected, rel=1e-9)


def test_a_file_is_not_read_in_a_way_that_neither_run_did(tmp_path):
    def valued(rate, **options):
        (tmp_path / "curve.csv").write_text("maturity,rate\n" + "".join(f"{t},{rate}\n" for t in range(1, 61)))
        curve = {"file": str(tmp_path / "curve.csv"), **options}
        return run(job("life-insurer", "mean", parameters={"curve": curve}, samples=64, projection=False))

    with pytest.raises(InputError, match=r"only as they were read.* Take model.curve in one step"):
        compare(valued(0.02, unit="fraction"), valued(3.0, unit="percent"), steps=["model.curve.unit"])


ENGINE = """\
import csv, sys
rows = list(csv.DictReader(open(sys.argv[1])))
open(sys.argv[2], "w").write("id,value\\n" + "".join(f"{r['id']},{100 + 10 * float(r['x'])}\\n" for r in rows))
"""


def outside(folder, name, deviation, level, **keys):
    drivers = {"x": {"base": 0.0, "distribution": "normal", "deviation": deviation, "range": [-20, 20]}}
    model = {"name": "external", "risk_drivers": drivers, "deterministic": True, "value0": 100.0, **keys}
    method = {"name": "lsmc", "outer": 64, "degree": 1, "forecast": 16_384, "correct": False}
    return run(Job._at(folder, {"model": model, "method": method, "risk": {"level": level}, "cluster": INLINE}), name)


def test_a_program_is_run_only_while_it_is_the_one_that_answered(tmp_path):
    (tmp_path / "engine.py").write_text(ENGINE)
    command = [sys.executable, "engine.py", "{request}", "{results}"]
    runs = [outside(tmp_path, tmp_path / f"{d}.zarr", d, level, command=command) for d, level in ((1, 0.995), (2, 0.5))]
    expected = {"model.risk_drivers": 10 * NORMAL_VAR, "rest (risk.level)": -20 * NORMAL_VAR}
    require_steps(compare(*runs, steps=["model.risk_drivers"]), expected)
    (tmp_path / "engine.py").write_text(ENGINE.replace("10 *", "11 *"))
    with pytest.raises(InputError, match=r"engine\.py, which model\.command names, is no longer as"):
        compare(*runs, steps=["model.risk_drivers"])


def test_software_that_is_run_by_hand_is_refused(tmp_path):
    def answered(name, *keys):
        while True:
            try:
                return outside(tmp_path, tmp_path / f"{name}.zarr", *keys, exchange=name)
            except AwaitingAnswers:
                for request in (tmp_path / name).glob("*.request.csv"):
                    with request.open(encoding="utf-8-sig") as file:
                        rows = "".join(f"{row['id']},{100 + 10 * float(row['x'])}\n" for row in csv.DictReader(file))
                    request.with_name(request.name.replace("request", "results")).write_text(f"id,value\n{rows}")

    with pytest.raises(InputError, match="must run unattended"):
        compare(answered("a", 1, 0.995), answered("b", 2, 0.99), steps=["model.risk_drivers"])


def test_the_command_shows_progress_and_keeps_its_runs(closes, tmp_path):
    options = ("--steps", "model.most+model.scale,model.curve", "--keep", tmp_path / "kept")
    done = scrflow("compare", *closes, *options, "--out", tmp_path / "page.html", "--csv", tmp_path / "tables")
    assert "Step 2 of 2: model.curve" in done.stderr and "model.most+model.scale" in done.stdout, done.stderr
    kept, found = contents(tmp_path / "kept"), compare(*closes, options[1], keep=tmp_path / "kept")
    assert [step["change"] for step in found.steps[:2]] == pytest.approx([10 * NORMAL_VAR, 11 * NORMAL_VAR], rel=0.01)
    assert len(list((tmp_path / "kept").iterdir())) == 2 and kept.keys() == contents(tmp_path / "kept").keys()
    with (tmp_path / "tables" / "why-it-moved.csv").open(encoding="utf-8-sig") as file:
        rows = [[row[0], *map(float, row[1:])] for row in list(csv.reader(file))[1:]]
    assert rows == [[step["name"], step["change"], *step["interval"]] for step in found.steps]
