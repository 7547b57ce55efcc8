"""Runs of one seed. benchmarks/compare.py has the coverage over many seeds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from capital_cases import DEVIATIONS, SLOPES, external_job, holds, is_near, linear_scr, linear_value, market, own_job
from scipy.optimize import brentq
from scipy.stats import norm
from support import NORMAL_VAR, contents, job

from scrflow.pipeline import InputError, compare, run
from scrflow.tasks.estimate import t95
from scrflow.tasks.risk.paired import paired_mean, ranked_var, smooth_var
from scrflow.tasks.risk.tail import Largest, Tail, tail_size

HEDGED = f"{Path(__file__).parents[3] / 'benchmarks' / 'hedged.py'}:Hedged"
FUTURE = NORMAL_VAR * (np.hypot(3, 3.96) - 5)
"""What a future of 0.04 does to the SCR of `Hedged`."""


def tail_of(losses):
    return Tail.of(Largest(losses, np.arange(len(losses))).cut(tail_size(0.995, len(losses))), len(losses))


def width_if_independent(found):
    return np.hypot(*(np.ptp(own["interval"]) for own in (found.before, found.after)))


@pytest.mark.parametrize(("var", "most"), [(smooth_var, 198), (ranked_var, 200)])
def test_the_interval_of_a_small_change_holds_it(var, most):
    """That of two order statistics errs on the wide side."""
    generator, held = np.random.default_rng(0), 0
    for _ in range(200):
        x, y = generator.standard_normal((2, 8000))
        before, after = (var(tail_of(3 * x + size * y), 0.995) for size in (4, 3.96))
        held += holds(after.less(before).interval, FUTURE)
    assert 182 <= held <= most


def test_a_sorted_file_of_scenarios_is_not_taken_for_an_exact_one():
    generator, held = np.random.default_rng(0), 0
    for _ in range(100):
        tail = tail_of(np.sort(generator.standard_normal(8000)))
        figures = [ranked_var(replace(tail, largest=k * tail.largest), 0.995, may_be_sorted=True) for k in (2, 1)]
        held += holds(figures[0].less(figures[1]).interval, NORMAL_VAR)
    assert held >= 88


def test_two_means_get_students_paired_interval():
    first, second = np.random.default_rng(0).normal(size=(2, 16))
    found, gaps = paired_mean(second, np.ones(16)).less(paired_mean(first, np.ones(16))), second - first
    assert (found.value, found.half_width) == pytest.approx((gaps.mean(), t95(15) * gaps.std(ddof=1) / 4))


@pytest.mark.parametrize(
    ("method", "keys"), [("exact", {"outer": 8192}), ("nested", {"outer": 8192, "inner": 32})], ids=["exact", "nested"]
)
def test_a_hedge_is_told_from_the_noise_of_each_run(method, keys, tmp_path):
    stores = [tmp_path / name for name in "ab"]
    for store, future in zip(stores, (0.0, 0.04), strict=True):
        run(job(HEDGED, method, parameters={"future": future}, today_paths=2**14, **keys), store)
    before, found = [contents(store) for store in stores], compare(*stores)
    assert found.pairing == "stored" and found.significant and is_near(found.change, found.change_interval, FUTURE)
    assert np.ptp(found.change_interval) < width_if_independent(found) / 10
    assert "After less before is" in " ".join(str(found).split())
    assert [contents(store) for store in stores] == before


def test_noise_that_one_run_lacks_does_not_cancel():
    """The losses are the same, and only today's value has more noise."""
    runs = [run(job(HEDGED, "exact", parameters={"noise": noise}, outer=2000, today_paths=2**14)) for noise in (0, 40)]
    found = compare(*runs)
    assert found.change == pytest.approx(runs[0].value0 - runs[1].value0)
    assert np.ptp(found.change_interval) / 2 == pytest.approx(t95(15) * runs[1].value0_standard_error, rel=0.4)


def test_more_inner_noise_is_not_taken_for_more_risk():
    runs = [run(job(HEDGED, parameters={"noise": noise}, outer=16_384, inner=16)) for noise in (0, 5, 60)]
    biased, swamped = compare(runs[0], runs[1]), compare(runs[0], runs[2])
    assert biased.pairing == "stored" and biased.change > 0.2 and biased.significant is False
    assert swamped.pairing is None and swamped.significant is False and "Inner noise is too large" in swamped.advice[0]


def test_two_means_are_paired_unless_their_replicates_differ():
    def mean(guarantee, **keys):
        return run(job(method="mean", parameters={"guarantee": guarantee}, samples=4096, **keys))

    first, second = mean(100.0), mean(100.5)
    found = compare(first, second)
    assert is_near(found.change, found.change_interval, second.exact_mean - first.exact_mean) and found.significant
    assert np.ptp(found.change_interval) < width_if_independent(found) / 30
    assert compare(first, mean(100.5, replicates=8)).pairing is None


def test_a_fit_from_files_is_paired_as_far_as_its_noise_is_shared(tmp_path):
    def fitted(deviations=DEVIATIONS, files_seed=1):
        keys = {"noise": 10.0, "seed": files_seed, "model": market(deviations), "method": {"forecast": 16_384}}
        return run(external_job(tmp_path / "fit.csv", linear_value(), **keys).changed({"seed": 1}))

    first, wider = fitted(), DEVIATIONS * 1.002
    shared, apart = compare(first, fitted(wider)), compare(first, fitted(wider, files_seed=2))
    truth = linear_scr(SLOPES, wider) - linear_scr()
    assert all(is_near(found.change, found.change_interval, truth) for found in (shared, apart))
    assert shared.significant and np.ptp(apart.change_interval) > 50 * np.ptp(shared.change_interval)
    assert shared.interval_omits == ["proxy misfit"] and shared.change == shared.after["value"] - shared.before["value"]


def test_a_damaged_stage_leaves_the_runs_unpaired(tmp_path):
    first, second = (run(job("put", parameters={"strike": k}), tmp_path / str(k)) for k in (100, 101))
    next(path for path in (tmp_path / "101" / "nested" / "values" / "c").rglob("*") if path.is_file()).unlink()
    found = compare(first, second)
    assert found.pairing is None and "is damaged" in found.advice[0] and found.change == second.scr - first.scr


def guided(**parameters):
    return run(job(HEDGED, "guided", parameters=parameters, budget=40_000))


def test_guided_pairs_a_hedge_afresh_and_leaves_a_plain_change_to_its_runs():
    first, second = guided(), guided(x=30.0, future=0.04)
    before, found = contents(Path(second.store)), compare(first, second, ["model.future", "model.x"])
    hedge, risk, rest = found.steps
    assert found.pairing == "fresh" and "proxy misfit" in found.interval_covers
    assert is_near(hedge["change"], hedge["interval"], FUTURE) and hedge["interval"][1] < 0
    assert np.ptp(hedge["interval"]) < np.ptp(first.interval) / 5
    assert is_near(risk["change"], risk["interval"], NORMAL_VAR * (np.hypot(30, 3.96) - np.hypot(3, 3.96)))
    assert hedge["change"] + risk["change"] == pytest.approx(found.change) and rest["change"] == 0
    assert contents(Path(second.store)) == before
    unvalued = compare(first, second, paths=0)
    assert unvalued.pairing is None and unvalued.change == second.scr - first.scr
    with pytest.raises(InputError, match="--paths: expected a whole number"):
        compare(first, second, paths=-1)


def test_a_change_that_neither_proxy_can_show_is_found(tmp_path):
    """A loss of 20 with a chance of 2%, which a straight line in the other drivers knows nothing of."""
    method = {"name": "lsmc", "outer": 8192, "degree": 1, "correct": False}
    runs = [
        run(own_job(tmp_path, '    drivers = ("x", "y")\n', parameters={"jump": j}, method=method)) for j in (0, 20)
    ]
    scr = brentq(lambda x: 0.98 * norm.sf(x / 5) + 0.02 * norm.sf((x - 20) / 5) - 0.005, 0, 50)
    found = compare(*runs, paths=2**17)
    assert abs(runs[1].scr - runs[0].scr) < 1 and found.pairing == "fresh"
    assert holds(found.change_interval, scr - 5 * NORMAL_VAR)
    assert found.change == pytest.approx(scr - 5 * NORMAL_VAR, rel=0.3)
    assert sum(step["change"] for step in found.steps) == pytest.approx(found.change)


def test_the_interval_allows_for_a_hedge_that_is_struck_at_the_var():
    method = {"sampler": "sobol", "outer": 4096, "inner": 4, "degree": 2, "correct": False}
    hedges = ({}, {"put": 1.0, "strike": NORMAL_VAR - 0.02})
    runs = [run(job(HEDGED, "lsmc", parameters={"x": 0.0, "noise": 1.0, **keys}, **method)) for keys in hedges]
    assert holds(compare(*runs, paths=2**17).change_interval, -0.02)


def test_a_corrected_group_is_not_given_its_proxys_noise(tmp_path):
    run(job(HEDGED, "lsmc", outer=2048, degree=1), tmp_path / "u")
    drivers = {name: {"base": 0.0, "distribution": "normal", "deviation": 1.0} for name in "xy"}

    def group(share):
        units = {"life": {"store": str(tmp_path / "u"), "share": share}}
        return run(job("group", "lsmc", parameters={"units": units, "risk_drivers": drivers}, forecast=8192))

    found = compare(group(1.0), group(0.5))
    assert found.pairing is None and "have corrected an SCR" in found.advice[0]
    assert is_near(found.change, found.change_interval, -2.5 * NORMAL_VAR)
