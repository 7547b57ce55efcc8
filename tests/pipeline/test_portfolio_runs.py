"""The portfolio from a job: its files, the methods against its closed form, and the metamodel."""

import numpy as np
import pytest
from support import figures, job

from scrflow.pipeline import Job, resume, run
from scrflow.tasks.errors import InputError

QUICK = {"steps_per_year": 1, "volatility": 0.1}
BOOK = "Nr;Tarif;Alter;G;Dauer;Fonds\nA;RISK;20;1;10;1000,5\nB;RISK;40;2;5;2000\nC;RENTE;70;1;;500\n"
MAPPING = {
    "columns": {"id": "Nr", "type": "Tarif", "age": "Alter", "sex": "G", "term": "Dauer", "fund": "Fonds"},
    "codes": {"type": {"RISK": "term", "RENTE": "annuity"}, "sex": {"1": "male", "2": "female"}},
}
QX = np.minimum(5e-4 + 1e-5 * np.exp(0.11 * np.arange(111)), 0.6)


def portfolio(method="exact", parameters=None, **settings):
    return job("portfolio", method, parameters=QUICK | (parameters or {}), **{"outer": 2000} | settings)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.csv").write_text(BOOK)
    (tmp_path / "qx.csv").write_text("age,men,women\n" + "".join(f"{x},{q},{q / 2}\n" for x, q in enumerate(QX)))
    tables = {"file": "qx.csv", "male": {"column": "men"}, "female": {"column": "women"}}
    return {"policies": "book.csv", **MAPPING, "mortality": tables, "group_by": "policy"}


def test_files_give_a_plain_life_table_calculation_and_the_store_needs_them_no_more(files, tmp_path):
    first = run(portfolio(parameters=files), tmp_path / "store")
    alive = np.cumprod(np.append(1, 1 - QX[70:]))[:-1]
    annuity = 50 * (alive * QX[70:] / -np.log1p(-QX[70:])).sum()
    plain = {"A": 1000.5 * (1 - np.prod(1 - QX[20:30])), "B": 2000 * (1 - np.prod(1 - QX[40:45] / 2)), "C": annuity}
    assert {group["name"]: group["value0"] for group in first.groups} == pytest.approx(plain, rel=1e-9)
    assert "term: 2 contracts, funds 3,000.50." in first.inputs
    assert first.warnings == []
    assert list(first.dataset().policy.values) == ["A", "B", "C"]

    (tmp_path / "book.csv").write_text(BOOK.replace("2000", "2001"))
    with pytest.raises(InputError, match=r"model\.policies has changed"):
        run(portfolio(parameters=files), tmp_path / "store")
    (tmp_path / "qx.csv").unlink()
    assert resume(tmp_path / "store").groups == first.groups


def test_the_mapping_can_sit_inside_policies_and_the_plain_fit_warns(files):
    keys = {"policies": {"file": "book.csv", **MAPPING}, "mortality": {"file": "qx.csv", "column": "men"}}
    result = run(portfolio(parameters=keys | {"mortality_fit": "least-squares"}))
    assert any(line.startswith("Life table for both sexes: qx.csv") for line in result.inputs)
    assert ["term policies" in warning and "below" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"age": "Alter"}}, "model.columns describes a file of policies"),
        ({"policies": {"file": "book.csv", **MAPPING}, **MAPPING}, "are the same key"),
        ({"mortality": {"male": "qx.csv"}}, "one under `female`"),
        ({"mortality": {"file": "qx.csv", "yaer": 2016}}, 'Did you mean "year"'),
        ({"policies": 3}, "expected a path"),
        ({"polices": "book.csv"}, 'Did you mean "policies"'),
        ({"policies": "book.csv"}, 'has no column "age"'),
        ({"group_by": "region"}, 'no column "region"'),
    ],
)
def test_mistakes_in_the_keys_are_named(files, keys, message):
    with pytest.raises(InputError, match=message):
        run(portfolio(parameters=keys))


@pytest.fixture(scope="module")
def exact():
    return run(portfolio(parameters={"group_by": "type"}, outer=8192, sampler="sobol"))


@pytest.mark.parametrize(("method", "settings"), [("nested", {"inner": 64}), ("lsmc", {"inner": 4, "degree": 3})])
def test_simulation_agrees_with_the_closed_form(exact, method, settings):
    low, high = run(portfolio(method, outer=8192, sampler="sobol", **settings)).interval
    assert low < exact.scr < high < low + 0.25 * exact.scr
    assert "10,000 contracts" in exact.inputs[0]


def test_the_metamodel_agrees_with_the_closed_form_by_group(exact):
    result = run(portfolio("metamodel", {"group_by": "type"}, outer=8192, inner=16, sampler="sobol"))
    low, high = result.interval
    assert low < exact.scr < high < low + 0.15 * exact.scr
    for found, truth in zip(result.groups, exact.groups, strict=True):
        assert found["scr"] / result.scr == pytest.approx(truth["scr"] / exact.scr, abs=0.01)
        assert found["mean_value"] == pytest.approx(truth["mean_value"], rel=0.01)
    assert result.warnings == []
    assert "the regression's error over policies" in result.interval_omits
    assert result.dataset().sizes["policy"] == 150
    assert "policies held out" in str(result)


@pytest.mark.parametrize("regression", ["ols", "gb2"])
def test_the_metamodel_has_the_same_bits_in_any_blocks_and_after_growing(tmp_path, regression):
    keys = {"regression": regression, "degree": 1, "representatives": 40, "held_out": 10}
    small = portfolio("metamodel", outer=256, block_paths=256, risk={"level": 0.95}, **keys)
    run(small, tmp_path / "store")
    grown = resume(tmp_path / "store", changes={"method.outer": 384})
    direct = run(small.changed({"method.outer": 384, "method.block_paths": 150}))
    assert (figures(grown), grown.metamodel, grown.groups) == (figures(direct), direct.metamodel, direct.groups)
    assert grown.blocks_reused == 2
    assert resume(tmp_path / "store").blocks_computed == 0


def test_a_straight_line_over_the_drivers_gets_a_warning():
    result = run(portfolio("metamodel", {"volatility": 0.2}, outer=4096, inner=32, degree=1, sampler="sobol"))
    assert any("smoothing misfits the tail" in warning for warning in result.warnings)


def test_the_held_out_error_warns_of_a_book_that_no_quadratic_fits(tmp_path):
    random = np.random.default_rng(1)
    rows = zip(random.choice([20, 50, 70, 90], 400), random.integers(2, 30, 400), strict=True)
    (tmp_path / "book.csv").write_text("type,sex,age,term\n" + "".join(f"term,M,{x},{n}\n" for x, n in rows))
    keys = {"policies": str(tmp_path / "book.csv"), "group_by": "age"}
    result = run(portfolio("metamodel", keys, inner=32, representatives=10, sampler="sobol"))
    found, error = result.metamodel, result.scr - run(portfolio(parameters=keys, sampler="sobol")).scr
    assert any("held out put the metamodel's error" in warning for warning in result.warnings)
    assert any("results of small groups" in warning for warning in result.warnings)
    assert abs(error - found["scr_error"]) < 3 * found["scr_standard_error"] + np.ptp(result.interval) / 2


def test_the_metamodel_refuses_what_it_cannot_do(files, tmp_path):
    with pytest.raises(InputError, match="EquityLinked does not"):
        run(job("equity-linked", "metamodel", outer=2000))
    with pytest.raises(InputError, match="only 3 policies are in force"):
        run(portfolio("metamodel", files))
    with pytest.raises(InputError, match="Raise `representatives`"):
        run(portfolio("metamodel", representatives=10), tmp_path / "store")
    assert not (tmp_path / "store").exists()
    with pytest.raises(InputError, match="GB2 is fitted in memory"):
        Job(model={"name": "portfolio"}, method={"name": "metamodel", "outer": 10**6, "regression": "gb2"})
