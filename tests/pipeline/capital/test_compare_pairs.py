"""Runs of one seed. benchmarks/compare.py has the coverage over many seeds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from capital_cases import DEVIATIONS, SLOPES, external_job, holds, is_near, linear_scr, linear_value, market
from support import NORMAL_VAR, contents, job

from scrflow.pipeline import compare, run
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
    assert "better known than after less before" in " ".join(str(found).split())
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
