import shutil
from pathlib import Path

import numpy as np
import pytest
from capital_cases import (
    BASE,
    NAMES,
    SLOPES,
    curved_value,
    external_job,
    holds,
    is_near,
    line_parts,
    linear_scr,
    linear_split,
    linear_value,
    market,
    own_job,
    real_world,
)
from scipy import optimize, stats
from support import NORMAL_VAR, contents, job

from scrflow.pipeline import InputError, open_run, resume, run

BY_RISK = {"by_risk": True}


def assert_split(rows, standalone, contributions, scale):
    for row, alone, part in zip(rows, standalone, contributions, strict=True):
        assert is_near(row["standalone"], row["standalone_interval"], alone), row
        assert is_near(row["contribution"], row["contribution_interval"], part), row
        assert max(np.ptp(row["standalone_interval"]), np.ptp(row["contribution_interval"])) < scale


def assert_sums(result):
    assert sum(row["contribution"] for row in result.risks) + result.base_loss == pytest.approx(result.scr, rel=1e-12)
    alone = sum(row["standalone"] for row in result.risks)
    assert alone + result.base_loss - result.diversification == pytest.approx(result.scr, rel=1e-12)


def jump_split():
    var = optimize.brentq(lambda v: 0.98 * stats.norm.sf(v / 5) + 0.02 * stats.norm.sf((v - 30) / 5) - 0.005, 0, 60)
    return [3 * NORMAL_VAR, 4 * NORMAL_VAR, 30], [0.36 * (var - 30), 0.64 * (var - 30), 30]


def test_a_linear_insurer_has_the_closed_forms(tmp_path):
    result = run(external_job(tmp_path / "fit.csv", linear_value(), capital=BY_RISK))
    assert [row["name"] for row in result.risks] == list(NAMES) and result.warnings == []
    assert_split(result.risks, *linear_split(np.diag(SLOPES)), scale=0.04 * result.scr)
    assert_sums(result)
    assert (result.base_loss, result.own_funds) == pytest.approx((0, 250), abs=1e-9)
    assert result.solvency_ratio == pytest.approx(250 / result.scr)
    assert holds(result.solvency_ratio_interval, 250 / linear_scr())
    assert "Capital by risk" in str(result) and f"{result.solvency_ratio:.1%}" in str(result)


def test_drivers_join_into_risks_and_the_base_loss_is_kept_apart(tmp_path):
    capital = {"risks": {"market": ["rate", "equity"]}, "own_funds": 400}
    result = run(external_job(tmp_path / "fit.csv", linear_value(), model=market() | {"value0": 257}, capital=capital))
    assert [row["name"] for row in result.risks] == ["market", "lapse"]
    assert_split(result.risks, *linear_split([SLOPES * [1, 1, 0], SLOPES * [0, 0, 1]]), scale=0.04 * result.scr)
    assert_sums(result)
    assert (result.base_loss, result.solvency_ratio) == pytest.approx((7, 400 / result.scr))


def test_a_curved_insurer_matches_brute_force(tmp_path):
    model = market(equity="lognormal")
    result = run(external_job(tmp_path / "fit.csv", curved_value, degree=3, model=model, capital=BY_RISK))
    x = real_world(2_000_000, lognormal_equity=True)
    losses = 250 - curved_value(x)
    low, high = np.quantile(losses, [0.9935, 0.9962])
    parts = line_parts(curved_value, x[:, (low < losses) & (losses < high)]).mean(axis=1)
    alone = [250 - curved_value(np.where(own[:, None], x, BASE[:, None])) for own in np.eye(3, dtype=bool)]
    found = np.array([[row["standalone"], row["contribution"]] for row in result.risks]).T
    assert found[0] == pytest.approx(np.quantile(alone, 0.995, axis=1), rel=0.008)  # brute force's own error is 0.2%
    assert found[1] == pytest.approx(parts, abs=0.015 * result.scr)  # four standard errors of the two together
    assert_sums(result)


def test_a_rare_jump_gets_its_part(tmp_path):
    """The tail is nearly all jumps, and a window of losses around the VaR must not blur that."""
    result = run(own_job(tmp_path, parameters={"jump": 30.0}, capital=BY_RISK))
    assert_split(result.risks, *jump_split(), scale=1.5)
    assert_sums(result)


def test_a_finished_guided_run_is_split_with_no_new_path_if_nothing_is_to_correct_it(tmp_path):
    guided = own_job(tmp_path, parameters={"jump": 30.0}, method={"budget": 60_000, "correct": False})
    before = run(guided, tmp_path / "run.zarr")
    result = resume(tmp_path / "run.zarr", changes={"capital.by_risk": True, "capital.own_funds": 50})
    assert (result.scr, result.inner_paths, result.solvency_ratio) == (before.scr, before.inner_paths, 50 / before.scr)
    assert_split(result.risks, *jump_split(), scale=2.0)
    assert_sums(result)
    assert result.interval_omits == ["misfit in the figures beside the SCR"]


def test_a_guide_that_cannot_see_an_event_says_that_its_split_is_rough(tmp_path):
    method = {"budget": 60_000}
    result = run(own_job(tmp_path, ONLY_X_AND_Y, parameters={"jump": 30.0}, method=method, capital=BY_RISK))
    assert_sums(result)
    assert "The split by risk is rough" in result.warnings[-1] and "give it a method state_at" in result.warnings[-2]


def test_the_intervals_cover_with_a_noisy_fit(tmp_path):
    """A quick part of benchmarks/capital.py. The fit's noise is most of the error here."""
    truth, hits = np.array(linear_split(np.diag(SLOPES))).T, []
    for seed in range(1, 9):
        settings = {"noise": 60.0, "seed": seed, "method": {"forecast": 16_384}, "capital": BY_RISK}
        result = run(external_job(tmp_path / "fit.csv", linear_value(), **settings))
        for row, (alone, part) in zip(result.risks, truth, strict=True):
            hits += [holds(row["standalone_interval"], alone), holds(row["contribution_interval"], part)]
        hits.append(holds(result.solvency_ratio_interval, 250 / linear_scr()))
    assert np.mean(hits) >= 0.85


def test_it_can_be_added_to_a_finished_store_and_taken_away(tmp_path):
    plain = job(method="lsmc", outer=8192, sampler="sobol")
    before = run(plain, tmp_path / "run.zarr")
    changes = {"capital.by_risk": True, "capital.own_funds": 90, "method.what_if.moves": [{"rate": 0.03}]}
    after = resume(tmp_path / "run.zarr", changes=changes)
    assert after.inner_paths > before.inner_paths and after.scr == before.scr
    assert open_run(tmp_path / "run.zarr") == after and resume(tmp_path / "run.zarr").risks == after.risks
    assert_sums(after)
    assert run(plain, tmp_path / "run.zarr").risks is None


def test_it_can_be_added_to_a_store_of_the_first_release(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "format_1" / "lsmc.zip", tmp_path)
    before = open_run(tmp_path)
    move = {before.proxy["drivers"][0]["name"]: before.proxy["drivers"][0]["base"]}
    after = resume(tmp_path, changes={"capital.by_risk": True, "method.what_if.moves": move})
    assert before.correction is None and "not checked" in str(before) and "not checked" not in str(after)
    assert (after.scr, after.what_if[-1]["scr"]) == pytest.approx((before.scr, before.scr), rel=0.01)
    assert_sums(after)


def test_any_method_gives_the_ratio():
    result = run(job(method="exact", outer=4096).changed({"capital.own_funds": 90}))
    assert result.solvency_ratio == pytest.approx(90 / result.scr)
    assert result.solvency_ratio_interval == pytest.approx([90 / end for end in result.interval[::-1]])


def test_an_scr_of_zero_has_no_ratio(tmp_path):
    result = run(
        external_job(
            tmp_path / "fit.csv", linear_value(), model=market() | {"value0": 0, "vouched": ["value0"]}, capital={}
        )
    )
    assert result.scr < 0 and result.solvency_ratio is None and "no solvency ratio" in result.warnings[0]


ONLY_X_AND_Y = "\n    drivers = ['x', 'y']\n"
PAYS_THE_EVENT = "    def loss(self, state, value, value0):\n        return value - value0 + 9 * state['event']\n"
SCALES_BY_THE_EVENT = PAYS_THE_EVENT.replace("value - value0 + 9 *", "(value - value0) * 2 **")
FORGETS_THE_EVENT = "    def state_at(self, drivers):\n        return drivers | {'event': drivers['x'] > 99}\n"


@pytest.mark.parametrize(
    ("methods", "capital", "message"),
    [
        ("", {"risks": {"market": ["x", "z"]}}, 'capital.risks.market: there is no driver "z"'),
        ("", {"risks": {"market": []}}, "capital.risks.market: it names no driver"),
        ("", {"risks": {"a": ["x"], "b": ["x", "y"]}}, '"x" is in a and in b'),
        ("", {"risks": {"y": ["x"]}}, 'the driver "y" is left out'),
        ("", {"by_risks": True}, 'Did you mean "by_risk"'),
        (ONLY_X_AND_Y + PAYS_THE_EVENT, BY_RISK, "also needs event. The model lacks a method state_at"),
        (ONLY_X_AND_Y + SCALES_BY_THE_EVENT + FORGETS_THE_EVENT, BY_RISK, r"state_at\(\) does not give the event"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, methods, capital, message):
    with pytest.raises(InputError, match=message):
        run(own_job(tmp_path, methods, capital=capital), tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


def test_a_method_with_no_proxy_is_refused_and_its_store_left_alone(tmp_path):
    run(job(), tmp_path / "run.zarr")
    before = contents(tmp_path / "run.zarr")
    with pytest.raises(InputError, match="method nested holds none"):
        resume(tmp_path / "run.zarr", changes={"capital.by_risk": True})
    assert contents(tmp_path / "run.zarr") == before
    with pytest.raises(InputError, match="no SCR without a real-world distribution"):
        run(external_job(tmp_path / "fit.csv", linear_value(), model={}, capital=BY_RISK))
