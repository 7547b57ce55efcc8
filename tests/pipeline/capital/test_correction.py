"""Figures beside the SCR, corrected by valuations. The value has kinks, which no polynomial follows."""

import numpy as np
import pytest
from capital_cases import holds, is_near
from scipy import stats
from support import NORMAL_VAR, contents

from scrflow.pipeline import InputError, Job, open_run, resume, run

# Own funds fall in a guarantee on x + y, in |z|, and in y as far as `share` is held. A path's noise is 1.6 SCRs.
MODEL = """\
import numpy as np
from scrflow.actuarial import driver_space

def value(s):
    guarantee = np.maximum(-(s["x"] + s["y"]) - 1.5, 0)
    return 100 + 2 * s["x"] + 3 * s["share"] * s["y"] - 8 * guarantee - 3 * np.abs(s["z"]) - 5 * (s["share"] - 1)

class Mine:
    inner_dimension = today_dimension = 1

    def __init__(self, unshared=0.0):
        normal = {"base": 0.0, "distribution": "normal", "deviation": 1.0}
        drivers = dict.fromkeys("xyz", normal) | {"share": {"base": 1.0, "distribution": "fixed", "range": [0, 2]}}
        self.driver_space, self.unshared = driver_space(drivers), unshared
        self.outer_dimension, self.driver_ranges = self.driver_space.dimension, self.driver_space.ranges

    def outer(self, z):
        return self.driver_space.real_world(z)

    def inner(self, s, z):
        return value(s) + (50 - 2 * s["x"]) * z[0] + self.unshared * np.sin(1e4 * z[0] + 1e3 * s["x"])

    def today(self, z):
        return self.inner(self.driver_space.base, z)

    def loss(self, state, value, value0):
        return value0 - value
"""
LINE = {"name": "lsmc", "design": "space-filling", "outer": 4096, "inner": 16, "degree": 1}
METHODS = {"guided": {"budget": 400_000}, "lsmc": LINE}
MOVE = {"x": -1.0, "z": 0.5}
WHAT_IF = {
    "parameters": {"share": [1.0, 0.4]},
    "copulas": [{"pairs": [["x", "y", 0.6]]}],
    "levels": [0.995, 0.95],
    "moves": [MOVE, {"x": 0.0}],
}
CAPITAL = {"risks": {"market": {"rates": "x", "equity": ["y"]}}, "own_funds": 60, "stresses": {"crash": {"y": -2.5}}}


def loss(x=0.0, y=0.0, z=0.0, share=1.0):
    """From today's value under that share."""
    return -2 * x - 3 * share * y + 8 * np.maximum(-(x + y) - 1.5, 0) + 3 * np.abs(z)


X, Y, Z = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2**20)).T


def var(losses, level=0.995):
    return np.quantile(losses, level)


def true_contributions():
    """The guarantee's loss goes to x and y in proportion to them, all along the line."""
    order = np.argsort(-loss(X, Y, Z))[3700:7200]
    x, y, z = X[order], Y[order], Z[order]
    guarantee = 8 * np.maximum(-(x + y) - 1.5, 0) / (x + y)
    parts = np.mean([-2 * x + guarantee * x, -3 * y + guarantee * y, 3 * np.abs(z)], axis=1)
    return parts * var(loss(X, Y, Z)) / parts.sum()


def insurer(folder, method, seed=1, parameters=None, **tables):
    (folder / "mine.py").write_text(MODEL)
    model = {"factory": f"{folder / 'mine.py'}:Mine", **(parameters or {})}
    return Job(seed=seed, model=model, method=method, cluster={"kind": "inline"}, **tables)


@pytest.fixture(scope="module", params=METHODS)
def result(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("corrected")
    return run(insurer(folder, METHODS[request.param] | {"what_if": WHAT_IF}, capital=CAPITAL), folder / "store")


def assert_true(value, interval, truth, width=2.5):
    """The SCR is 31. An interval may miss, but not by its own half-width again."""
    half_width = np.ptp(interval) / 2
    assert interval[0] - half_width - 0.05 <= truth <= interval[1] + half_width + 0.05, (value, interval, truth)
    assert holds(interval, value) and 2 * half_width < width


def test_each_risk_of_a_tree_has_its_true_figures(result):
    market, own_z, share = result.risks
    rates, equity = market["risks"]
    alone = [var(loss(x=X)), var(loss(y=Y)), var(loss(z=Z)), var(loss(X, Y))]
    for row, truth in zip((rates, equity, own_z, market), alone, strict=True):
        assert_true(row["standalone"], row["standalone_interval"], truth)
    assert_true(market["diversification"], market["diversification_interval"], alone[0] + alone[1] - alone[3])
    assert (share["standalone"], share["contribution"], result.base_loss) == pytest.approx((0, 0, 0), abs=1e-9)
    width = 2.5 if result.method == "guided" else 25  # lsmc's sum to its own SCR, which is far off
    for row, truth in zip((rates, equity, own_z), true_contributions(), strict=True):
        assert_true(row["contribution"], row["contribution_interval"], truth, width)
    assert_true(
        result.diversification, result.diversification_interval, alone[2] + alone[3] - var(loss(X, Y, Z)), width
    )
    assert market["contribution"] == pytest.approx(rates["contribution"] + equity["contribution"])
    assert market["contribution"] + own_z["contribution"] == pytest.approx(result.scr)
    assert "market / equity" in str(result) and "not checked" not in str(result)


def test_what_ifs_and_moves_are_true(result):
    _, managed, copula, _, level, moved, _ = result.what_if
    past = loss(x=-1.0, z=0.5)
    truths = [
        var(loss(X, Y, Z, share=0.4)),
        var(loss(X, 0.6 * X + 0.8 * Y, Z)),
        var(loss(X, Y, Z), 0.95),
        var(loss(X - 1, Y, Z + 0.5)) - past,
    ]
    for row, truth in zip((managed, copula, level, moved), truths, strict=True):
        assert_true(row["scr"], row["interval"], truth)
    assert managed["value0"] - result.value0 == pytest.approx(3, abs=1e-9)
    assert moved["own_funds"] == pytest.approx(60 - past, abs=0.05)
    assert [part["change"] for part in moved["risks"]] == pytest.approx([-2, 0, -1.5, 0], abs=0.05)
    assert is_near(moved["solvency_ratio"], moved["solvency_ratio_interval"], (60 - past) / truths[3])


def test_a_what_if_that_changes_nothing_is_the_runs_own(result):
    for row in (result.what_if[0], result.what_if[3], result.what_if[6]):
        assert (row["scr"], *row["interval"], row["value0"]) == (result.scr, *result.interval, result.value0)


def test_a_stress_is_valued_in_full(result):
    (row,) = result.stresses
    assert (row["name"], row["loss"]) == ("crash", pytest.approx(loss(y=-2.5), abs=1e-9))


def test_the_intervals_of_the_scr_hold_the_truth(result):
    losses = loss(X, Y, Z)
    assert_true(result.correction["scr"], result.correction["interval"], truth := var(losses))
    assert_true(result.expected_shortfall, result.expected_shortfall_interval, losses[losses > truth].mean(), 30)
    assert (abs(result.scr / truth - 1) > 0.1) == (result.method == "lsmc")
    assert (
        result.interval[0] <= result.correction["interval"][0] < result.correction["interval"][1] <= result.interval[1]
    )
    assert "proxy misfit" in result.interval_covers and result.interval_omits == []


def test_it_resumes_to_the_bit_and_keeps_to_its_budget(result):
    again = resume(result.store)
    assert again.blocks_computed == 0
    assert (again.risks, again.what_if, again.inner_paths) == (result.risks, result.what_if, result.inner_paths)
    assert result.method == "lsmc" or 0.8 * 400_000 < result.inner_paths <= 400_000


@pytest.mark.long
def test_the_intervals_cover(tmp_path):
    """Of 210 intervals. If each held 95 times in 100, fewer than 186 would be a chance in 10,000."""
    truths = [var(loss(x=X)), var(loss(y=Y)), var(loss(z=Z)), *true_contributions()]
    truths.append(var(loss(X - 1, Y, Z + 0.5)) - loss(x=-1.0, z=0.5))
    held, capital = 0, {"risks": {"x": "x", "y": "y", "z": ["z", "share"]}}
    for seed in range(30):
        method = [{"budget": 150_000}, LINE][seed % 2] | {"what_if": {"moves": MOVE}}
        found = run(insurer(tmp_path, method, seed, capital=capital))
        intervals = [row[f"{key}_interval"] for key in ("standalone", "contribution") for row in found.risks]
        held += sum(map(holds, [*intervals, found.what_if[0]["interval"]], truths))
    assert held >= 186


def test_workers_and_blocks_change_nothing(tmp_path):
    job = insurer(tmp_path, LINE | {"what_if": {"moves": MOVE}}, capital={"risks": {"market": ["x", "y", "share"]}})
    whole, cut = run(job), run(job.changed({"method.block_paths": 3000}))
    assert (cut.risks, cut.what_if, cut.interval) == (whole.risks, whole.what_if, whole.interval)


def test_keeping_paths_changes_nothing(tmp_path):
    """The reference and the base are stored as means of sets, whatever the job keeps."""
    job = insurer(tmp_path, {"budget": 40_000, "sampler": "random"}, capital={"risks": {"rest": ["y", "z", "share"]}})
    means, paths = run(job), run(job.changed({"output.keep": "paths"}))
    assert (paths.scr, paths.base_loss) == pytest.approx((means.scr, 0), rel=1e-6)


def test_at_a_cap_a_standalone_figure_has_the_error_of_the_loss_at_the_base(tmp_path):
    capped = "    value0 = 100.0\n    def loss(self, s, v, v0): return np.minimum(v0 - v, 6.0)\n"
    job = insurer(tmp_path, {"budget": 100_000, "sampler": "random"}, capital={"risks": {"rest": ["y", "z", "share"]}})
    (tmp_path / "mine.py").write_text(MODEL + capped)
    found = run(job)
    assert np.ptp(found.risks[1]["standalone_interval"]) >= 0.9 * np.ptp(found.base_loss_interval) > 0
    assert_true(found.risks[1]["standalone"], found.risks[1]["standalone_interval"], 6)


def test_a_loss_that_is_always_zero_takes_no_further_round(tmp_path):
    job = insurer(tmp_path, {"tolerance": 0.01}, capital={"by_risk": True})
    (tmp_path / "mine.py").write_text(MODEL + "    def inner(self, s, z):\n        return 0 * s['x'] + 0 * z[0]\n")
    found = run(job)
    assert found.inner_paths < 500_000
    assert [found.scr, *(row["standalone"] for row in found.risks)] == pytest.approx([0] * 5)


def test_a_question_that_is_added_values_only_what_it_needs(tmp_path):
    plain = run(insurer(tmp_path, {"tolerance": 0.02}), store := tmp_path / "store")
    split = resume(store, changes={"capital.risks": {"market": ["x", "y", "share"]}})
    both = resume(store, changes={"capital.stresses.crash": {"x": -2}})
    assert (plain.scr, split.risks, both.blocks_computed) == (both.scr, both.risks, 1)
    assert plain.inner_paths < split.inner_paths < both.inner_paths < split.inner_paths + 10_000
    assert split.tolerance_met and max(np.ptp(row["standalone_interval"]) for row in split.risks) <= 0.08 * split.scr


def test_a_budget_that_is_too_small_is_refused_with_the_one_that_would_do(tmp_path):
    job, store = insurer(tmp_path, {"budget": 12_000}, capital={"by_risk": True}), tmp_path / "store"
    with pytest.raises(InputError, match=r"too few paths for the job's questions.*at least ([\d,]+), or") as error:
        run(job, store)
    assert not store.exists()
    enough = int(str(error.value).split("method.budget to at least ")[1].split(", ")[0].replace(",", ""))
    assert run(job.changed({"method.budget": enough}), store).inner_paths <= enough
    before, scr = contents(store), open_run(store).scr
    with pytest.raises(InputError, match="too few paths for the job's questions"):
        resume(store, changes={"method.what_if.levels": [0.9, 0.99]})
    assert contents(store) == before
    assert resume(store, changes={"method.what_if.levels": [0.9, 0.99], "method.budget": 200_000}).scr == scr


def test_many_dates_share_their_valuations(tmp_path):
    steps = np.random.default_rng(1).standard_normal((250, 2)).cumsum(axis=0) / 16
    moves, truths = [{"x": x, "y": y} for x, y in steps.tolist()], slice(7, None, 20)
    found = run(insurer(tmp_path, {"tolerance": 0.02, "what_if": {"moves": moves}}, capital={"own_funds": 60}))
    assert 3 <= sum(not row["interpolated"] for row in found.what_if) <= 12 and found.inner_paths < 10**6
    for row, (x, y) in zip(found.what_if[truths], steps[truths], strict=True):
        truth = var(loss(X + x, Y + y, Z)) - loss(x, y)
        assert_true(row["scr"], row["interval"], truth, 4)
        assert is_near(row["solvency_ratio"], row["solvency_ratio_interval"], (60 - loss(x, y)) / truth)
    assert "share their valuations" in " ".join(str(found).split())


def test_noise_that_pairing_cannot_remove_biases_no_standalone_figure(tmp_path):
    """A scenario's noise is then several times the tail scale, and an estimator that ranked by it would be far off."""
    capital = {"risks": {"rest": ["y", "z", "share"]}}
    found = run(insurer(tmp_path, {"budget": 150_000}, parameters={"unshared": 60.0}, capital=capital))
    assert_true(found.risks[1]["standalone"], found.risks[1]["standalone_interval"], var(loss(x=X)), 7)


def test_without_the_correction_the_figures_are_headed_as_unchecked(tmp_path):
    for name, method in METHODS.items():
        text = str(run(insurer(tmp_path, method | {"correct": False}, capital={"by_risk": True})))
        scr = next(line for line in text.splitlines() if line.startswith("SCR"))
        assert "Capital by risk: proxy only, not checked" in text
        assert ("not checked" in scr, "the fit's noise" in scr) == (name == "lsmc",) * 2


def test_a_group_of_units_that_can_be_valued_is_corrected(tmp_path):
    run(insurer(tmp_path, LINE | {"correct": False}), tmp_path / "unit")
    normal = {"base": 0.0, "distribution": "normal", "deviation": 1.0}
    units = {"life": {"store": tmp_path / "unit", "share": 0.5}, "other": {"loss": "claims"}}
    model = {"name": "group", "units": units, "risk_drivers": dict.fromkeys(["x", "y", "z", "claims"], normal)}
    job = Job(model=model, method={"what_if": {"moves": MOVE}}, cluster={"kind": "inline"})
    group, claims = run(job), np.random.default_rng(0).standard_normal(len(X))
    whole, (life, other) = 0.5 * loss(X, Y, Z) + claims, group.units
    assert_true(group.scr, group.interval, var(whole), 1.2)
    assert_true(life["standalone"], life["standalone_interval"], 0.5 * var(loss(X, Y, Z)), 1.2)
    assert_true(other["standalone"], other["standalone_interval"], NORMAL_VAR, 0.5)
    assert_true(
        other["contribution"], other["contribution_interval"], claims[np.argsort(-whole)[3700:7200]].mean(), 0.6
    )
    assert life["contribution"] + other["contribution"] == pytest.approx(group.scr)
    moved = var(0.5 * loss(X - 1, Y, Z + 0.5) + claims) - 0.5 * loss(x=-1.0, z=0.5)
    assert_true(group.what_if[0]["scr"], group.what_if[0]["interval"], moved, 1.2)
    alone = run(job.changed({"method.correct": False}))
    assert abs(alone.scr / var(whole) - 1) > 0.1 and "Capital by unit: proxy only" in str(alone)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capital.stresses.crash": {"xx": 1}}, 'capital.stresses.crash: there is no driver "xx"'),
        ({"capital.stresses.crash": {}}, "capital.stresses.crash: it names no driver"),
        ({"capital.stresses.crash": {"x": float("nan")}}, "capital.stresses.crash.x"),
        ({"capital.stresses.crash": {"x": 1}, "method": {"name": "nested", "outer": 999, "inner": 2}}, "values none"),
        ({"capital.risks": {"a": {"b": ["x"]}, "b": ["y"]}}, 'two risks are called "b"'),
        ({"capital.risks": {"rates": ["x"], "market": ["rates", "y"]}}, r"write it as risks\.market\.rates"),
        ({"capital.risks": {"a": 3}}, "capital.risks.a: expected a list of drivers"),
        ({"method.what_if.parameters.x": 1}, "expected a management parameter"),
        ({"method.what_if.parameters.share": 0.5, "method.correct": False}, "they must be valued"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(insurer(tmp_path, {}).changed(changes), tmp_path / "store")
    assert not (tmp_path / "store").exists()
