"""Software that answers by item, fund and simulation. Its own funds are 100 + 10 x - 5 y."""

import numpy as np
import pytest
from outside_software import COMMAND, SCR, go_round, next_request, open_request, read_request, results_of, software_job

from scrflow.pipeline import InputError, Job, RunError, run
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.pipeline.runs.checks.verdict import check
from scrflow.pipeline.runs.inspection import status
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

KEYS = {"items": {"ASSETS": 1, "BEL": -1}, "by": "FUND", "simulation": "SIM"}
LINES = {  # today, and the slopes in x and y
    ("ASSETS", "Annuity"): (400, 3, 4),
    ("ASSETS", "Life"): (600, 12, -2),
    ("BEL", "Annuity"): (350, 1, 6),
    ("BEL", "Life"): (550, 4, 1),
}
FUNDS = ("Life", "Annuity")
NESTED = {"name": "nested", "outer": 1024, "inner": 2, "batches": 2}

# The file "once" makes one run leave a fund out, and "never" every run of the second request.
PROGRAM = r"""
open(my $in, "<", $ARGV[0]) or die; open(my $out, ">", $ARGV[1]) or die;
<$in>; print $out "id,SIM,FUND,BEL,ASSETS\n";
my $is_short = unlink("once") || (-e "never" && $ARGV[0] =~ /p2\./);
sub normal { sqrt(-2 * log(1 - rand())) * cos(6.283185307179586 * rand()) }
while (<$in>) {
    my ($id, $x, $y, $paths, $seed) = split /,/;
    srand($seed);
    for my $sim (1 .. $paths) {
        my ($a, $b) = (normal() / 2, normal() / 2);
        print $out join(",", $id, $sim, "Life", 550 + 4 * $x + $y + $a, 600 + 12 * $x - 2 * $y), "\n";
        print $out join(",", $id, $sim, "Annuity", 350 + $x + 6 * $y + $b, 400 + 3 * $x + 4 * $y), "\n" if !$is_short;
    }
}
"""


def by_command(folder, method=NESTED, **keys):
    job = software_job(folder, method, **KEYS | {"command": COMMAND} | keys)
    (folder / "engine.pl").write_text(PROGRAM)
    return job


def by_hand(folder, method=NESTED, **keys):
    return software_job(folder, method, **KEYS | {"exchange": "requests"} | keys)


def answer(rows, funds=FUNDS, moved=0.0):
    """`moved` is added to both items of the fund Life, which leaves own funds as they are."""
    lines = ["id,FUND,SIM,ASSETS,BEL"]
    for row in rows:
        point = np.array([1, float(row["x"]), float(row["y"])])
        noise = np.random.default_rng(int(row["seed"])).standard_normal((2, int(row["paths"]))) / 2
        for fund in funds:
            assets, bel = (point @ LINES[item, fund] + (moved if fund == "Life" else 0) for item in KEYS["items"])
            lines += [f"{row['id']},{fund},{s},{assets},{bel + z}" for s, z in enumerate(noise[FUNDS.index(fund)], 1)]
    return "\n".join(lines) + "\n"


def finish(job, store):
    """The result, and how many requests it took."""
    for count in range(10):
        try:
            return run(job, store), count
        except RunError as error:
            assert "Waiting for answers" in str(error)
        request = open_request(job._folder / "requests")
        results_of(request).write_text(answer(read_request(request)))
    raise AssertionError("The run keeps asking.")


def test_a_fund_that_one_run_of_the_program_leaves_out_is_asked_for_again(tmp_path):
    job = by_command(tmp_path, value0=None, retries=0)
    clean = run(job, tmp_path / "clean")
    assert clean.interval[0] < SCR < clean.interval[1]
    (tmp_path / "once").touch()
    assert run(job, tmp_path / "once.zarr").scr == clean.scr
    (tmp_path / "never").touch()
    with pytest.raises(RunError, match=r'no row of the fund "Annuity", for the id "\w+-1p2-1"'):
        run(job, tmp_path / "never.zarr")


def test_a_first_answer_without_a_fund_stops_counting_once_that_fund_is_seen(tmp_path):
    job, store = by_hand(tmp_path), tmp_path / "run"
    clean, _ = finish(job, tmp_path / "clean")
    rows = read_request(first := next_request(job, store, "columns id, FUND, SIM, ASSETS and BEL"))
    results_of(first).write_text(answer(rows[:-3], ["Life"]))
    again = next_request(job, store, "3 of .* rows have no number")
    results_of(again).write_text(answer(rows[-3:]))
    assert len(read_request(next_request(job, store, 'all other ids lack the fund "Annuity"'))) == len(rows) - 3
    assert finish(job, store)[0].scr == clean.scr


def test_a_fund_that_comes_in_a_later_hand_off_is_refused_until_the_first_has_it(tmp_path):
    job, store = by_hand(tmp_path, {"name": "guided", "budget": 6000}, value0=None), tmp_path / "run"
    rows = read_request(first := next_request(job, store))
    results_of(first).write_text(answer(rows, ["Life"]))
    with pytest.raises(InputError, match='fund "Annuity", which the earlier values lack'):
        finish(job, store)
    results_of(first).write_text(answer(rows))
    result, _ = finish(job, store)
    assert result.interval[0] < SCR < result.interval[1] and result.value0 == pytest.approx(100, abs=0.2)


def test_a_wild_value_in_one_fund_is_found_though_own_funds_hide_it(tmp_path):
    job, store = by_hand(tmp_path), tmp_path / "run"
    rows = read_request(first := next_request(job, store))
    results_of(first).write_text(answer(rows[:1], moved=5000) + answer(rows[1:]))
    result, requests = finish(job, store)
    assert requests == 1 and any(f'were replaced: "{rows[0]["id"]}"' in warning for warning in result.warnings)


def test_a_correction_needs_all_rows_of_its_id_and_other_keys_need_a_new_store(tmp_path):
    result, _ = finish(by_hand(tmp_path), store := tmp_path / "run")
    rows = read_request(next((tmp_path / "requests").glob("*.request.csv")))
    (tmp_path / "right.csv").write_text(answer(rows[:1]) + answer(rows[1:2], ["Life"]))
    with pytest.raises(InputError, match=f'only some of the rows of "{rows[1]["id"]}" .no row in fund "Annuity"'):
        run(by_hand(tmp_path, corrections=["right.csv"]), store)
    for keys in {"by": "SEGMENT"}, {"simulation": None}, {"items": {"ASSETS": 1, "BEL": -0.5}}:
        with pytest.raises(InputError, match=f"holds a different run(?s:.*)model.{next(iter(keys))}"):
            run(by_hand(tmp_path, **keys), store)
    tables = {table.title: table for table in audit_tables(result, RunStore.open(open_files(store)))}
    assert tables["Funds in the answers"].rows == [["Annuity"], ["Life"]]
    assert tables["Every row and its value"].headings[-5:] == [*(f"{i} / {f}" for i, f in LINES), "value"]


GUIDED, LSMC = {"name": "guided", "budget": 8000}, {"name": "lsmc", "outer": 2048, "inner": 2}
AT_SCR = np.array([1, -10 * SCR / 125, 5 * SCR / 125])  # the mean of the drivers, given that the loss is the SCR


def with_stress(job):
    return Job._at(job._folder, job.to_dict() | {"capital": {"stresses": {"fall": {"x": -2.0, "y": 1.0}}}})


def is_near(value, interval, truth):
    """Within twice the interval's reach, which is about four standard errors."""
    return value - 2 * (value - interval[0]) - 1e-6 <= truth <= value + 2 * (interval[1] - value) + 1e-6


def assert_closed_forms(result):
    assert [(row["item"], row["fund"]) for row in result.balance_sheet] == list(LINES)
    for row, line in zip(result.balance_sheet, LINES.values(), strict=True):
        assert is_near(row["today"], row["today_interval"], line[0]) and np.ptp(row["today_interval"]) < 0.5
        assert is_near(row["at_scr"], row["at_scr_interval"], AT_SCR @ line) and np.ptp(row["at_scr_interval"]) < 8
    assert sum(row["weight"] * (row["today"] - row["at_scr"]) for row in result.balance_sheet) == pytest.approx(
        result.scr
    )
    assert [group["name"] for group in result.groups] == ["Annuity", "Life"]
    for group in result.groups:
        own_funds = np.subtract(LINES["ASSETS", group["name"]], LINES["BEL", group["name"]])
        assert is_near(group["scr"], group["interval"], own_funds[0] - AT_SCR @ own_funds)


def assert_stress(result):
    assert result.stresses[0]["items"] == pytest.approx({"ASSETS": -2 * 15 + 2, "BEL": -2 * 5 + 7})


@pytest.mark.parametrize("method", [GUIDED, LSMC])
def test_a_programs_balance_sheet_matches_the_closed_forms(tmp_path, method):
    result = run(with_stress(by_command(tmp_path, method, value0=None)), tmp_path / "run")
    assert_closed_forms(result)
    assert_stress(result)


def test_a_balance_sheet_costs_no_hand_off_and_no_path(tmp_path):
    def plain(row):
        lines = [line.split(",") for line in answer([row]).splitlines()[1:]]
        return sum(float(assets) - float(bel) for *_, assets, bel in lines) / int(row["paths"])

    result, hand_offs = finish(with_stress(by_hand(tmp_path, GUIDED, value0=None)), tmp_path / "run")
    assert_closed_forms(result)
    assert_stress(result)
    alone, asked = go_round(
        with_stress(software_job(tmp_path, GUIDED, exchange="plain", value0=None)), tmp_path / "plain.zarr", plain
    )
    assert alone.balance_sheet is None
    assert (hand_offs, result.inner_paths, result.scr) == (len(asked), alone.inner_paths, pytest.approx(alone.scr))
    stages = [status(RunStore.open(open_files(own.store)))["stages"] for own in (result, alone)]
    assert [stage["blocks"] for stage in stages[0]] == [stage["blocks"] for stage in stages[1]]


def test_the_balance_sheet_follows_its_stage_as_that_grows_and_is_corrected(tmp_path):
    store, larger = tmp_path / "run", NESTED | {"outer": 3000}
    finish(by_hand(tmp_path, value0=None), store)
    result, requests = finish(by_hand(tmp_path, larger, value0=None, items={"BEL": -1, "ASSETS": 1}), store)
    assert requests == 1
    assert_closed_forms(result)
    by_line = result.dataset("nested_by_item")["values"].values
    assert by_line.sum(axis=2) == pytest.approx(result.dataset()["values"].values[:, :, 0])

    for request in (tmp_path / "requests").glob("*.request.csv"):
        results_of(request).write_text(answer(read_request(request), moved=7))
    corrected, requests = finish(by_hand(tmp_path, larger, value0=None), store)
    assert (requests, corrected.scr) == (0, pytest.approx(result.scr))
    moves = [
        new["at_scr"] - old["at_scr"] for old, new in zip(result.balance_sheet, corrected.balance_sheet, strict=True)
    ]
    assert moves == pytest.approx([0, 7, 0, 7], abs=1e-6)


def test_a_finished_store_takes_the_fund_that_its_answers_lacked(tmp_path):
    job, store = by_hand(tmp_path, NESTED | {"outer": 3000}, value0=None), tmp_path / "run"
    rows = read_request(request := next_request(job, store))
    results_of(request).write_text(answer(rows, ["Life"]))
    assert [group["name"] for group in run(job, store).groups] == ["Life"]
    results_of(request).write_text(answer(rows))
    assert_closed_forms(run(job, store))


def test_one_named_item_of_software_that_values_in_full_is_a_balance_sheet(tmp_path):
    job = by_hand(tmp_path, NESTED, items={"BEL": -1}, by=None, deterministic=True, value0=None)
    rows = read_request(request := next_request(job, tmp_path / "run"))
    lines = (f"{row['id']},{s},{350 + 2 * float(row['x']) + s - 2}\n" for row in rows for s in (1, 2, 3))
    results_of(request).write_text("id,SIM,BEL\n" + "".join(lines))
    result = run(job, tmp_path / "run")
    ((row,), scr) = result.balance_sheet, result.scr
    assert (row["item"], row["fund"], row["today"], row["at_scr"]) == (
        "BEL",
        None,
        pytest.approx(350),
        pytest.approx(350 + scr),
    )
    assert is_near(scr, result.interval, 2 * 2.5758)


def test_no_block_keeps_the_smaller_sum_when_a_row_that_is_asked_again_shows_a_new_fund(tmp_path):
    job, store = by_hand(tmp_path, value0=None), tmp_path / "run"
    rows = read_request(request := next_request(job, store))
    results_of(request).write_text(answer(rows, ["Life"]))
    assert run(job, store).value0 == pytest.approx(50, abs=0.2)
    stressed = next(row for row in rows if float(row["x"]))
    (tmp_path / "blank.csv").write_text(f"id,FUND,SIM,ASSETS,BEL\n{stressed['id']},,,,\n")
    result, _ = finish(by_hand(tmp_path, value0=None, corrections=["blank.csv"]), store)
    assert result.value0 == pytest.approx(100, abs=0.2) and is_near(result.scr, result.interval, SCR)


def test_a_check_lists_the_funds(tmp_path):
    assert 'the sum of 2 fund(s): "Annuity", "Life"' in str(check(by_command(tmp_path)))
