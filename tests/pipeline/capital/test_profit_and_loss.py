import numpy as np
import pytest
from capital_cases import NAMES, external_job, is_near, linear_scr, linear_value, market, own_job
from scipy.special import ndtr
from support import NORMAL_VAR

from scrflow.pipeline import InputError, resume, run
from scrflow.pipeline.results.summary import sections

DEVIATION = linear_scr() / NORMAL_VAR


def moved_job(folder, moves, forecast=4096, **settings):
    method = {"what_if": {"moves": moves}, "forecast": forecast}
    return external_job(folder / "fit.csv", linear_value(), method=method, **settings)


def table_of(result):
    (section,) = [section for section in sections(result) if section.title.startswith("Profit and loss")]
    return [dict(zip(section.headings, row, strict=True)) for row in section.rows]


def test_a_linear_insurer_has_the_closed_forms_from_the_body_to_the_tail(tmp_path):
    """Equity is at 0.8, so the model has lost 40 of the 210 that it had after the risk margin."""
    losses = np.array([-110, -60, -20, 0, 7, 33, 80, 110, 140])
    moves = [*({"equity": 0.8, "own_funds": 210.0 - loss} for loss in losses), {"equity": 0.9, "own_funds": None}]
    result = run(moved_job(tmp_path, moves, 65_536, balance_sheet={"risk_margin": 40}), tmp_path / "run.zarr")
    *rows, unknown = result.what_if
    assert [row["unexplained"] for row in rows] == pytest.approx(40 - losses)
    chances = ndtr(losses / DEVIATION)
    errors = np.array([row["percentile"] for row in rows]) - chances
    assert (np.abs(errors) < 3 * np.sqrt(chances * (1 - chances) / 65_536)).all()
    assert "percentile" not in unknown and rows[0]["move"] == {"equity": 0.8} and result.warnings[1:] == []
    first, *others = table_of(result)
    assert [first[name] for name in ("equity", "modelled", "actual", "unexplained")] == pytest.approx(
        [-40, -40, 110, 150]
    )
    assert len(others) == len(rows) - 1

    at_the_scr = {"method.what_if.moves": [{"rate": 0.01, "own_funds": 210 - result.scr}]}
    assert resume(tmp_path / "run.zarr", changes=at_the_scr).what_if[0]["percentile"] == pytest.approx(0.995, abs=1e-9)


SKEWED = """
    def inner(self, state, z):
        return 100 + 10 * np.expm1(0.3 * state["x"] + 0.4 * state["y"]) + z[0]
"""


@pytest.mark.parametrize(
    "method", [{"name": "guided", "budget": 200_000}, {"name": "lsmc", "outer": 16_384, "degree": 1}], ids=repr
)
def test_a_skewed_liability_has_the_chances_of_the_close_and_actuals_need_no_valuation(tmp_path, method):
    """A straight line, as `lsmc` has here, puts a loss of 0 near the 40th percentile and not at the median."""
    job = own_job(tmp_path, SKEWED, method=method | {"what_if": {"moves": {"x": 1.0}}}, capital={"own_funds": 50})
    plain, losses = run(job, tmp_path / "run.zarr"), np.array([-5, 0, 3, 12])
    moves = [{"x": 1.0, "own_funds": 50.0 - loss} for loss in losses]
    result = resume(tmp_path / "run.zarr", changes={"method.what_if.moves": moves})
    assert (result.blocks_computed, result.scr) == (0, plain.scr)
    chances = ndtr(np.log1p(losses / 10) / 0.5)
    assert [row["percentile"] for row in result.what_if] == pytest.approx(chances, abs=0.02)
    for row, cells, loss in zip(result.what_if, table_of(result), losses, strict=True):
        assert is_near(row["unexplained"], row["unexplained_interval"], 10 * np.expm1(0.3) - loss)
        assert cells["x"] == pytest.approx(cells["modelled"]) == pytest.approx(-10 * np.expm1(0.3), rel=0.02)


def test_a_file_may_lack_own_funds_for_some_dates(tmp_path):
    listed = [{"date": "2027-01-31", "equity": 0.8, "own_funds": 201.5}, {"date": "2027-02-28", "equity": 0.9}]
    (file := tmp_path / "moves.csv").write_text("Own funds;date;equity\n201,5;2027-01-31;0,8\n;2027-02-28;0,9\n")
    expected = run(moved_job(tmp_path, listed)).what_if
    assert run(moved_job(tmp_path, str(file)), tmp_path / "run.zarr").what_if == expected
    assert expected[0]["unexplained"] == pytest.approx(-8.5)
    for cell, message in [("soon", "row 3.*expected a number"), ("180%", "row 3.*an amount, and not a ratio")]:
        file.write_text(f"date,equity,own_funds\n2027-01-31,0.8,200\n2027-02-28,0.9,{cell}\n")
        with pytest.raises(InputError, match=message):
            run(moved_job(tmp_path, str(file)))
    assert resume(tmp_path / "run.zarr").what_if == expected


def test_a_driver_named_own_funds_stays_a_driver(tmp_path):
    names, model = ("rate", "own_funds", "lapse"), market()
    model["risk_drivers"] = {new: model["risk_drivers"][old] for old, new in zip(NAMES, names, strict=True)}
    model["drivers"] = list(names)
    model["fitting"] = {"inputs": str(tmp_path / "fit.csv"), "value_column": "value"}
    (file := tmp_path / "moves.csv").write_text("own_funds,actual_own_funds\n0.8,200\n0.9,\n")
    result = run(moved_job(tmp_path, str(file), model=model, names=names))
    assert (result.what_if[0]["move"], result.what_if[0]["unexplained"]) == ({"own_funds": 0.8}, pytest.approx(-10))
    assert result.warnings == []
    alone = run(moved_job(tmp_path, [{"own_funds": 0.8}], model=model, names=names))
    assert "`actual_own_funds`" in alone.advice[-1] and "unexplained" not in alone.what_if[0]


def test_actuals_that_cannot_be_compared_are_refused_or_doubted(tmp_path):
    in_thousands = [{"equity": 0.8, "own_funds": 205_000}]
    for job, message in [
        (own_job(tmp_path, method={"what_if": {"moves": {"x": 1, "own_funds": 9}}}), "those of Mine are not known"),
        (moved_job(tmp_path, in_thousands, capital={"own_funds": 250}), "seem to be in other units"),
        (moved_job(tmp_path, [{"own_funds": 200, "actual_own_funds": 210}]), "Keep one"),
    ]:
        with pytest.raises(InputError, match=message):
            run(job, tmp_path / "run.zarr")
        assert not (tmp_path / "run.zarr").exists()
    for actual in (205_000, 0.205, -45):
        (warning,) = run(moved_job(tmp_path, [{"equity": 0.8, "own_funds": actual}])).warnings
        assert "on the same basis" in warning
