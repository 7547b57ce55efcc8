"""Files of valued scenarios: their items, and values in them that must not reach a result."""

import numpy as np
import pytest
from support import NORMAL_VAR

from scrflow.pipeline import Job, run
from scrflow.pipeline.loading.model_files import Load
from scrflow.pipeline.loading.model_files.external import ExternalFiles
from scrflow.pipeline.schema.corrections import outdated_notices
from scrflow.tasks.doubts.fitting import FittingCheck
from scrflow.tasks.doubts.validation import validation_doubts
from scrflow.tasks.errors import InputError

COUNT = 1200
RANDOM = np.random.default_rng(3)
X, Z = RANDOM.uniform(-4, 4, (4, COUNT)), RANDOM.standard_normal(COUNT)
POINTS = RANDOM.uniform(-3, 3, (4, 30))
DRIVERS = {name: {"base": 0.0, "distribution": "normal", "deviation": 1.0} for name in "abcd"}


def own_funds(x):
    return 700 + 30 * x[0] - 12 * x[1] - 2 * x[0] ** 2


NOISY = own_funds(X) + 25 * Z
SOUND = {
    "noisy": NOISY,
    "exact": own_funds(X),
    "skewed": own_funds(X) - 60 * np.exp(Z * (0.8 + X[0] / 10)),
    "tied at 0": -np.maximum(80 - 20 * X[0] + 90 * Z, 0),
    "floored": np.maximum(own_funds(X) - 620, 0),
    "rounded": np.round(NOISY, -1),
    "jump": NOISY - 3000 * (X[3] > 3.9),
    "joint jump": NOISY - 1500 * ((X[2] > 3) & (X[3] < -3)),
    "sorted": NOISY - 400 * (X[0] > 2),
}


def doubted(values, x=X):
    return {int(row) for doubt in FittingCheck(x, values).doubts([np.arange(len(values))]) for row in doubt.rows}


def spoilt(values, rows, factor=0.0, code=0.0):
    values = values.copy()
    values[rows] = factor * values[rows] + code
    return values


@pytest.mark.parametrize("name", SOUND)
def test_sound_values_pass(name):
    order = np.argsort(X[0]) if name == "sorted" else slice(None)
    assert not doubted(SOUND[name][order], X[:, order])


@pytest.mark.parametrize("name", ["noisy", "exact", "jump"])
@pytest.mark.parametrize("step", [COUNT, 200, 20])
@pytest.mark.parametrize("code", [-88888.0, 0.0, 3e38])
def test_a_code_is_found_in_just_its_rows(name, step, code):
    rows = np.arange(11, COUNT, step)
    if (name, step, code) != ("jump", COUNT, 0.0):  # that one is smaller than the jump
        assert doubted(spoilt(SOUND[name], rows, code=code)) == set(rows.tolist())


@pytest.mark.parametrize("level", [0, -690], ids=["far from 0", "around 0"])
@pytest.mark.parametrize("factor", [1000, 0.001, -1])
@pytest.mark.parametrize("rows", [range(1000, COUNT), range(300, 880)], ids=["the end", "half"])
def test_a_part_in_other_units_or_with_the_other_sign(level, factor, rows):
    found = doubted(spoilt(NOISY + level, rows, factor))
    assert len(found & set(rows)) > 0.9 * len(rows)


def test_the_drivers_excuse_neither_a_code_nor_a_part_of_a_sorted_file():
    assert doubted(spoilt(NOISY, X[1] > 3.8)) == set(np.flatnonzero(X[1] > 3.8).tolist())
    order = np.argsort(X[2])
    for factor in (-1, 1000):
        assert doubted(spoilt(NOISY[order], range(900, COUNT), factor), X[:, order]) >= set(range(900, COUNT))


def test_zeros_within_the_noise_show_by_their_number():
    rows = np.arange(5, COUNT, 25)
    assert doubted(spoilt(own_funds(X) - 450 + 200 * Z, rows)) == set(rows.tolist())


def test_validation_points():
    def found(check, values):
        return [doubt.rows.tolist() for doubt in validation_doubts(check, POINTS, values, None)]

    check, exact = FittingCheck(X, NOISY), own_funds(POINTS)
    assert not found(check, exact) and not found(check, 1.1 * exact - 150)
    for factor in (1000, 0.001, -1):
        assert found(check, factor * exact) == [list(range(30))]
        assert found(check, spoilt(exact, range(15), factor)) == [list(range(15))]
    assert found(check, spoilt(exact, [4])) == found(check, spoilt(exact, [4], code=-3217.3)) == [[4]]
    jumped = FittingCheck(X, NOISY - 1400 * (X[3] > 2.6))
    assert (POINTS[3] > 2.6).any() and not found(jumped, exact - 1400 * (POINTS[3] > 2.6))


def write(path, x=X, end="\n", **columns):
    columns = dict(zip("abcd", x, strict=False)) | columns
    rows = [
        f"s{i}," + ",".join(f"{cell:.9g}" for cell in row) for i, row in enumerate(zip(*columns.values(), strict=True))
    ]
    path.write_text("\n".join([",".join(["id", *columns]), *rows]) + end)
    return str(path)


def read(tmp_path, fitting, validation=(), **parameters):
    files = ExternalFiles.model_validate({"fitting": fitting, "validation": list(validation)})
    return files.read({"risk_drivers": DRIVERS} | parameters, Load(tmp_path))


def job(fitting, method=None, **keys):
    model = {"name": "external", "fitting": fitting, "risk_drivers": DRIVERS, **keys}
    return Job(
        model=model, method=method or {"name": "lsmc", "degree": 1, "forecast": 2**14}, cluster={"kind": "inline"}
    )


def test_items_give_the_tail_in_which_own_funds_fall(tmp_path):
    """The assets' drift tells the tails apart."""
    file = write(tmp_path / "fit.csv", Assets=910 + 9 * X[0], Reserves=(600 + 12 * X[1]) * 1000)
    result = run(job(file, items={"assets": 1, "Reserves": -0.001}, value0=300), store=str(tmp_path / "s.zarr"))
    assert result.scr == pytest.approx(15 * NORMAL_VAR - 10, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "parameters", "message"),
    [
        ({"value_column": "TP net"}, {}, r'items = \{ "TP net" = -1 \}'),
        ({"value_column": "TP net"}, {"items": {"TP net": -1, "MV": 1}}, "only one of model.items"),
        ({"value_column": "MV"}, {"items": {"TP net": -1}}, "would have no effect"),
        ({}, {"items": {"TP net": 0}}, "weight other than 0"),
        ({}, {"items": {"b": 1}}, "name of a driver"),
        ({}, {"items": {"F": 1}}, 'no column "F"'),
        ({}, {"items": {"TP net": -1}, "value0": 700}, "about -700.* other sign"),
        ({}, {"items": {"TP net": -1}, "value0": -0.7}, "units alike"),
        ({}, {"items": {"TP net": -1}, "value0": 300}, "must be today's own funds"),
        ({}, {"items": {"TP net": -1}, "vouched": ["s9999"]}, "none of the files of scenarios has"),
    ],
)
def test_mistakes_with_items(tmp_path, keys, parameters, message):
    file = write(tmp_path / "fit.csv", **{"TP net": own_funds(X), "MV": 1000 + X[2]})
    with pytest.raises(InputError, match=message):
        read(tmp_path, {"file": file, **keys}, drivers=list("abcd"), **parameters)


def test_a_liability_that_is_found_by_itself_needs_its_sign_and_is_no_driver(tmp_path):
    files = {
        "inputs": write(tmp_path / "in.csv", Passif=NOISY),
        "results": write(tmp_path / "out.csv", [], Passif=NOISY),
    }
    with pytest.raises(InputError, match=r"items = \{ Passif = -1 \}"):
        read(tmp_path, files)
    found = read(tmp_path, files, items={"Passif": -1}, value0=-680).arrays["fitting"]
    assert found["drivers"].tolist() == list("abcd") and found["values"] == pytest.approx(-NOISY)


def test_standard_errors_are_those_of_own_funds(tmp_path):
    fitting = write(tmp_path / "fit.csv", MV=2 * NOISY, TP=NOISY)
    exact = own_funds(POINTS)
    full = write(tmp_path / "full.csv", POINTS, MV=2 * exact, TP=exact, stderr=np.full(30, 4), TP_se=np.full(30, 3))

    def errors(items, **keys):
        found = read(tmp_path, fitting, [{"file": full, **keys}], drivers=list("abcd"), items=items)
        return set(found.arrays["validation 0"]["standard_errors"].tolist())

    assert errors({"TP": -0.5}) == {2} and errors({"MV": 1, "TP": -1}, error_column="stderr") == {4}
    for keys in ({}, {"error_column": "TP_se"}):
        with pytest.raises(InputError, match="standard error of a single item"):
            errors({"MV": 1, "TP": -1}, **keys)


@pytest.mark.parametrize("method", [None, {"name": "guided", "budget": 20_000}])
def test_a_doubt_names_the_row_before_any_work(tmp_path, method):
    file = write(tmp_path / "fit.csv", value=spoilt(own_funds(X), [70], code=-4321.5))
    keys = {"exchange": str(tmp_path / "desk")} if method else {}
    with pytest.raises(
        InputError, match=rf'row 72, id "s70": -4321.5, where about {own_funds(X)[70]:.4g} was'
    ) as error:
        run(job(file, method, **keys), store=str(tmp_path / "s.zarr"))
    assert 'vouched = ["s70"]' in str(error.value) and [path.name for path in tmp_path.iterdir()] == ["fit.csv"]


def test_a_row_that_is_vouched_for_is_kept_and_others_are_still_checked(tmp_path):
    file = write(tmp_path / "fit.csv", value=spoilt(NOISY, [70, 90], code=-4321.5))
    with pytest.raises(InputError, match=r'vouched = \["s90"\]'):
        read(tmp_path, file, vouched=["s70"])
    found = read(tmp_path, file, vouched=["s70", "s90", "abcd-1p2-17"], exchange="desk")
    assert found.arrays["fitting"]["values"][70] == -4321.5 and "vouched for" in found.echo[-1]


def test_codes_that_cancel_or_stand_in_a_driver(tmp_path):
    parts = {"MV": spoilt(NOISY + 9, [8], code=-9999), "TP": spoilt(own_funds(X), [8], code=-9999)}
    with pytest.raises(InputError, match='column "MV": 1 value is like an error code'):
        read(tmp_path, write(tmp_path / "fit.csv", **parts), items={"MV": 1, "TP": -1})
    with pytest.raises(InputError, match='column "c": 1 value is far from all others'):
        read(tmp_path, write(tmp_path / "fit.csv", spoilt(X, (2, 8), code=-7777), value=NOISY))


def test_a_last_value_that_is_cut_shows_even_within_the_noise(tmp_path):
    path = tmp_path / "fit.csv"
    read(tmp_path, write(path, end="", value=400 * Z))
    path.write_text(path.read_text().rpartition(".")[0][:-1])
    with pytest.raises(InputError, match=f'may be cut.\n  row {COUNT + 1}, id "s{COUNT - 1}"'):
        read(tmp_path, str(path))


def test_what_an_earlier_release_took_on_trust_does_not_go_on_silently():
    arrays = {"ids": np.arange(COUNT).astype(str), "drivers": np.array(list("abcd")), "inputs": X}
    stored = {"fitting": arrays | {"values": spoilt(NOISY, [3], code=1e30)}}
    with pytest.raises(InputError, match='id "3": 1e'):
        ExternalFiles.check_stored({"fitting": "fit.csv"}, lambda: stored)
    assert ExternalFiles.check_stored({"fitting": "fit.csv", "vouched": ["3"]}, lambda: stored) == []
    model = {"name": "external", "fitting": {"inputs": {"file": "fit.csv"}, "value_column": "Reserves"}}
    with pytest.raises(InputError, match="wrong tail"):
        ExternalFiles.check_stored(model, lambda: stored)
    assert "wrong tail" in ExternalFiles.check_stored(model | {"exchange": "desk"}, lambda: stored)[0]
    assert "items = { Reserves = -1 }" in outdated_notices({"model": model, "method": {"name": "lsmc"}}, [])[0]


def test_small_noisy_files_pass():
    starts = range(0, COUNT, 20)
    assert sum(bool(doubted(NOISY[i : i + 20], X[:, i : i + 20])) for i in starts) <= 1


def test_ids_may_be_vouched_for_as_numbers(tmp_path):
    path = tmp_path / "fit.csv"
    write(path, value=spoilt(NOISY, [70], code=-4321.5))
    path.write_text(path.read_text().replace("\ns", "\n0"))
    assert run(job(str(path), vouched=[70]), store=str(tmp_path / "s.zarr")).scr > 0


@pytest.mark.parametrize("code", [-9999, 1e30, 4444])
def test_a_code_in_real_world_scenarios(tmp_path, code):
    world = write(tmp_path / "world.csv", spoilt(np.hstack([X, X]), (1, 2000), code=code))
    files = ExternalFiles.model_validate({"fitting": write(tmp_path / "fit.csv", value=NOISY), "scenarios": world})
    with pytest.raises(InputError, match=r'driver "b": 1 value(?s:.*)vouched = \["s2000"\]'):
        files.read({}, Load(tmp_path))
    for name in ("s2000", world):
        assert "vouched for" in files.read({"vouched": [name]}, Load(tmp_path)).echo[-1]


def test_an_index_may_stand_at_999(tmp_path):
    index = spoilt(np.round(1000 + 150 * Z, 2), [4], code=999)
    files = ExternalFiles.model_validate({"scenarios": write(tmp_path / "world.csv", [index])})
    found = files.read({"risk_drivers": {"a": {}}, "exchange": "desk"}, Load(tmp_path))
    assert found.arrays["scenarios"]["inputs"][0, 4] == 999


def test_a_groups_scenarios_may_hold_any_rare_loss_but_no_code(tmp_path):
    def group(value):
        world = write(tmp_path / "world.csv", [spoilt(np.tile(np.exp(Z), 3), [9], code=value)])
        model = {"name": "group", "units": {"storm": {"loss": "a"}}, "scenarios": world}
        return run(Job(model=model, cluster={"kind": "inline"}))

    for loss in (999_999, 4.2e9):
        assert group(loss).expected_shortfall > loss / 20
    for code in (-9999, 1e30):
        with pytest.raises(InputError, match=r'like an error code.\n  id "s9".*\n.*Correct the file.$'):
            group(code)


def test_one_row_in_other_units_among_heavy_noise():
    values = 300 * np.exp(1.3 * Z)
    row = int(np.argsort(values)[COUNT // 3])
    assert not doubted(values) and doubted(spoilt(values, [row], 1000)) == {row}


@pytest.mark.parametrize(("code", "reason"), [(-9999, "like an error code"), (4444, "far from all others")])
def test_a_code_in_a_driver_of_the_fitting_scenarios(tmp_path, code, reason):
    path = write(tmp_path / "fit.csv", spoilt(X, (1, 70), code=code), value=NOISY)
    with pytest.raises(InputError, match=rf'1 value is {reason}.*\n  row 72, id "s70": {code}\n'):
        read(tmp_path, path)
