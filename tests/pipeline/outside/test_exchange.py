"""A person takes requests to the software, and brings back its answers."""

import csv
import math

import numpy as np
import pytest
from outside_software import (
    DRIVERS,
    NESTED,
    SCR,
    exact,
    go_round,
    next_request,
    noisy,
    read_request,
    results_of,
    save,
    software_job,
)
from support import figures

from scrflow.pipeline import InputError, resume, run
from scrflow.storage.readers.samples.answers import read_answers
from scrflow.tasks.outside.rows import seeds_at

LSMC = {"name": "lsmc", "outer": 1024, "degree": 1, "forecast": 2**14, "correct": False}


def paths_in(asked):
    return sum(int(row["paths"]) for rows in asked for row in rows)


def test_missing_rows_are_named_and_asked_for_again_and_stale_answers_are_refused(tmp_path):
    job = software_job(tmp_path, exchange="out")
    whole, (old,) = go_round(job, tmp_path / "last quarter")
    request = next_request(job, store := tmp_path / "store")
    rows = read_request(request)
    assert list(rows[0]) == ["id", "x", "y", "paths", "seed"]
    save(request, old)
    with pytest.raises(InputError, match="is not of this request"):
        run(job, store)
    save(request, rows[1:], lambda row: "#DIV/0!" if row is rows[7] else noisy(row))
    named = f'2 of 2,048 rows have no number: "{rows[0]["id"]}", "{rows[7]["id"]}" .found "#DIV/0!"'
    again = next_request(job, store, named)
    assert read_request(again) == [rows[0], rows[7]]
    assert next_request(job, store) == again
    results_of(request).unlink()
    request.unlink()
    save(again, read_request(again))
    assert figures(run(job, store)) == figures(whole)


@pytest.mark.parametrize(
    ("method", "hand_offs"),
    [
        (LSMC, 1),
        (LSMC | {"design": "space-filling", "validation": {"inner": 64}}, 2),
        ({"name": "nested", "budget": 60_000}, 2),
    ],
)
def test_todays_value_is_requested_with_the_first_rows_and_its_error_is_carried(tmp_path, method, hand_offs):
    result, asked = go_round(software_job(tmp_path, method, exchange="out", value0=None), tmp_path / "store")
    base = [row for row in asked[0] if float(row["x"]) == float(row["y"]) == 0]
    assert len(asked) == hand_offs
    assert result.inner_paths == paths_in(asked)
    assert result.value0 == pytest.approx(np.mean([noisy(row) for row in base]))
    assert result.value0_standard_error == pytest.approx(20 / math.sqrt(paths_in([base])), rel=0.3)
    assert "the simulation of today's value" in result.interval_covers
    assert abs(result.scr - SCR) < 1.5 * (result.interval[1] - result.interval[0])


@pytest.mark.parametrize("method", [LSMC, NESTED])
def test_software_that_ignores_the_seed_is_noticed(tmp_path, method):
    job = software_job(tmp_path, method, exchange="out")
    for store, value, is_ignored in (("one file", exact, True), ("seeded", noisy, False)):
        result = go_round(job, tmp_path / store, value)[0]
        assert any("scenario file" in omitted for omitted in result.interval_omits) == is_ignored
        assert any("ignores `seed`" in warning for warning in result.warnings) == is_ignored


@pytest.mark.parametrize("method", [LSMC, {"name": "nested", "budget": 1024}])
def test_deterministic_software_gets_one_row_for_a_scenario(tmp_path, method):
    job = software_job(tmp_path, method, exchange="out", deterministic=True, value0=None)
    result, (rows,) = go_round(job, tmp_path / "store", exact)
    assert result.inner_paths == len(rows) == len({(row["x"], row["y"]) for row in rows}) == paths_in([rows])
    assert result.value0 == 100
    assert result.interval[0] < SCR < result.interval[1]
    assert not any("noise" in warning or "seed" in warning for warning in result.warnings)


def test_no_row_leaves_the_ranges_or_has_too_few_paths(tmp_path):
    drivers = DRIVERS | {"x": DRIVERS["x"] | {"range": [-2.0, 9.0]}}
    method = {"name": "nested", "outer": 1024, "inner": 100}
    job = software_job(tmp_path, method, exchange="out", risk_drivers=drivers, min_paths=33)
    result, (rows,) = go_round(job, tmp_path / "store")
    assert min(float(row["x"]) for row in rows) == -2
    assert {row["paths"] for row in rows} == {"50"}
    assert "scenarios outside the ranges" in result.interval_omits
    assert any("x alone has 2.3%" in warning for warning in result.warnings)


def test_a_finished_store_takes_validation_files_and_shows_the_true_up(tmp_path):
    """The value is cubic and the proxy a line, so the proxy's SCR is far too low."""

    def write(name, x, noise):
        rows = zip(range(len(x)), x, 100 + 10 * x + x**3 + noise * rng.standard_normal(len(x)), strict=True)
        with (tmp_path / name).open("w", newline="") as file:
            csv.writer(file).writerows([("id", "x", "value"), *rows])

    rng, truth = np.random.default_rng(1), 10 * 2.5758293 + 2.5758293**3
    write("fit.csv", rng.standard_normal(2000), 1.0)
    keys = {"command": None, "fitting": "fit.csv", "risk_drivers": {"x": DRIVERS["x"]}}
    job = software_job(tmp_path, {"name": "lsmc", "degree": 1}, **keys)
    fitted = run(job, store := tmp_path / "store")
    write("axis.csv", np.linspace(-3, 3, 50), 0.0)
    assert run(job.changed({"model.validation": ["axis.csv"]}), store).correction is None
    write("tail.csv", np.array(fitted.proxy["scr_region"]["x"]), 2.0)
    result = run(job.changed({"model.validation": ["tail.csv", "axis.csv"]}), store)
    found = result.correction
    assert (result.blocks_computed, result.scr, result.proxy) == (0, fitted.scr, fitted.proxy)
    assert fitted.interval[1] < found["interval"][0] < truth < found["interval"][1] < found["interval"][0] + 3
    assert (found["proxy_scr"], found["scr"], found["points"]) == (fitted.scr, fitted.scr + found["amount"], 100)
    assert result.interval == (fitted.interval[0], found["interval"][1])
    assert "true-up" in str(result) and "not checked" in str(fitted) and "not checked" not in str(result)
    assert resume(store).correction == found


def test_seeds_are_distinct_positive_and_fit_32_bits():
    seeds = seeds_at(1, "main", np.arange(2 * 10**5))
    assert len(np.unique(seeds)) == len(seeds)
    assert 0 < seeds.min() < seeds.max() < 2**31 - 1
    assert abs(np.corrcoef(seeds[1:], seeds[:-1])[0, 1]) < 0.009
    assert not np.isin(seeds_at(2, "main", np.arange(100)), seeds[:100]).any()


def answers(text):
    reading = read_answers("a.csv", text.encode(), ["r-1-1", "r-1-2", "r-1-3"], "r-", ["id", "x", "paths", "seed"])
    return reading.columns[:, 0].tolist()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("id,value\nr-1-3,3.5\nr-1-1,1.5\nr-1-2,2.5", [1.5, 2.5, 3.5]),
        ("id,value\nr-1-1,1.5\nr-1-2,2", [1.5, None, None]),
        ("id,value\nr-1-1,1.5\nr-1-3,3.5\n", [1.5, None, 3.5]),
        ("id,value\nr-1-1,417.25\nr-1-2,98.75\nr-1-3,41", [417.25, 98.75, None]),
        ("id,value\nr-1-1,417.25\nr-1-2,98.75\nr-1-3,1417.2", [417.25, 98.75, None]),
        ("id,value\nr-1-1,417.25\nr-1-2,98.75\nr-1-3,7.25", [417.25, 98.75, 7.25]),
        ("id,value\nr-1-1,4170\nr-1-2,987\nr-1-3,417", [4170, 987, None]),
        ("id,value\nr-1-1,4.1D+02\nr-1-2,9.8D+01\nr-1-3,4.1D+0", [410, 98, None]),
        ("id,value\nr-1-1,4.1E+02\nr-1-2,9.8E+01\nr-1-3,4.1", [410, 98, None]),
        ("id,value\nr-1-1,4.1E+02\nr-1-2,9.8E+01\nr-1-3,4.1E+01", [410, 98, 41]),
        ("id,value\nr-1-1,1.5\nr-1-2,2.25\nr-1-3,3.333333333333333", [1.5, 2.25, 3.333333333333333]),
        ("id,value,x\nr-1-1,417.25,1\nr-1-2,98.75,1\nr-1-3,41,1", [417.25, 98.75, 41]),
        ("id,value\nr-1-2,41", [None] * 3),
        ("id,value\nr-1-1,1.5\nr-", [1.5, None, None]),
        ("id,value\n", [None] * 3),
        ("id,value\nr-1-1,1\nr-1-2,2\nr-1-3,3\nTotal,6\n", [1, 2, 3]),
        ("id,value\nr-1-1,\nr-1-2,-inf\nr-1-3,1.#QNAN\n", [None] * 3),
        ("id,value\nr-1-1,NaN\nr-1-1,1\nr-1-2,2\nr-1-2,2\nr-1-3,1e999\nr-0-1,7\n", [1, 2, None]),
        ("ID;x;paths;seed;Own funds\nR-1-1;0,5;2;9;1.234,5\nR-1-2;1;2;8;-2\nR-1-3;1;2;7;3\n", [1234.5, -2, 3]),
        ("id,value\nr-1-1,297.884\nr-1-2,297.885\nr-1-3,297.886\n", [297.884, 297.885, 297.886]),
    ],
)
def test_an_answer_is_a_number_or_is_lacking(text, values):
    assert [None if math.isnan(value) else value for value in answers(text)] == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,value\nr-1-1,1\nr-1-1,2\n", "has two values"),
        ("id,value\nr-0-1,1\nr-0-2,2\n", "not of this request"),
        ("id,value\nr-1-1,1\nold-1-2,2\n", "not of this request"),
        ("id,value\n1,1\n2,2\n3,3\n", "not of this request"),
        ("id,x,paths,seed\nr-1-1,1,2,3\n", 'no column "value"'),
        ("id,Best estimate\nr-1-1,1\n", "items = "),
        ("id,bel,assets\nr-1-1,1,2\n", 'no column "value"'),
        ("id,value\nr-1-1,1,5\nr-1-2,2,5\n", "cells beyond"),
    ],
)
def test_an_answer_that_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        answers(text)
