"""Software that fails quietly, and software whose rare losses are true."""

import json
import math
import re

import numpy as np
import pytest
from outside_software import DRIVERS, exact, next_request, noisy, read_request, results_of, save, software_job
from support import contents, figures

from scrflow.pipeline import InputError, RunError, open_run, resume, run
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

LSMC = {"name": "lsmc", "outer": 1024, "degree": 1, "forecast": 2**12, "correct": False}
TWICE = LSMC | {"validation": {"points": 20, "inner": 32}}


class Person:
    """Answers each request by hand with `value`, and notes its rows."""

    def __init__(self, folder, method=LSMC, **model):
        folder.mkdir(exist_ok=True)
        self.job, self.store = software_job(folder, method, exchange="out", **model), folder / "store"
        self.asked = {}

    def finish(self, value=noisy, write=save):
        for _ in range(8):
            try:
                return run(self.job, self.store)
            except RunError as error:
                request = self.job._folder / "out" / re.search(r"[\w-]+\.request\.csv", str(error))[0]
            self.asked[request] = read_request(request)
            write(request, self.asked[request], value)
        raise AssertionError("The run keeps asking.")

    def answer_again(self, value=noisy):
        for request, rows in self.asked.items():
            save(request, rows, value)

    def vouch(self, error):
        self.job = self.job.changed({"model.vouched": json.loads(str(error.value).rpartition("vouched = ")[2])})

    def table(self, title):
        tables = audit_tables(open_run(self.store), RunStore.open(open_files(str(self.store))))
        return next(table.rows for table in tables if table.title == title)


def same_scr(result, clean):
    return (result.scr, result.interval) == (clean.scr, clean.interval)


def faulty(pattern, fault, sound=noisy):
    return lambda row: fault(sound(row)) if re.search(pattern, row["id"]) else sound(row)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return Person(tmp_path_factory.mktemp("clean")).finish()


@pytest.mark.parametrize(
    ("pattern", "fault"),
    [
        ("-1-77$", lambda value: -3.4e38),
        ("-1-500$", lambda value: 99999),
        (r"-1-\d*[05]7$", lambda value: 0),
        (r"-1-\d*13$", lambda value: 1000 * value),
        (r"-1-(11|12|13)$", lambda value: -value),
    ],
    ids=["huge", "nines", "zeros within the noise", "other units", "the other sign"],
)
def test_a_passing_fault_is_replaced_and_both_values_are_kept(tmp_path, clean, pattern, fault):
    person = Person(tmp_path)
    result = person.finish(faulty(pattern, fault))
    wrong = [row for row in next(iter(person.asked.values())) if re.search(pattern, row["id"])]
    assert same_scr(result, clean)
    assert any(f"{len(wrong)} row(s) proved wrong" in warning for warning in result.warnings)
    expected = {row["id"]: pytest.approx([fault(noisy(row)), noisy(row)]) for row in wrong}
    assert {row[0]: row[1:3] for row in person.table("Corrected answers")} == expected
    assert result.inner_paths == sum(int(row["paths"]) for rows in person.asked.values() for row in rows)
    assert resume(person.store).blocks_computed == 0


@pytest.mark.parametrize(
    ("fails", "code"),
    [
        (lambda row: int(row["seed"]) % 150 == 0, -888),
        (lambda row: float(row["x"]) < -2.2, -4321.5),
        (lambda row: float(row["y"]) > 1.0, 0),
        (lambda row: float(row["y"]) > 2.5, 1e30),
        (lambda row: True, 12.5),
    ],
    ids=["by seed", "by state", "often", "huge", "always"],
)
def test_a_code_that_comes_back_stops_the_run_until_it_is_corrected(tmp_path, clean, fails, code):
    person = Person(tmp_path)
    with pytest.raises(InputError, match="look wrong") as error:
        person.finish(lambda row: code if fails(row) else noisy(row))
    wrong = [row["id"] for row in next(iter(person.asked.values())) if fails(row)]
    assert f"for {len(wrong):,} row(s)" in str(error.value) and wrong[0] in str(error.value)
    assert len(person.asked) == 2
    person.answer_again()
    assert same_scr(person.finish(), clean)
    assert len(person.asked) == 2


def test_a_true_loss_that_looks_like_a_code_is_kept_once_vouched_for(tmp_path):
    person = Person(tmp_path, {"name": "nested", "budget": 2048}, deterministic=True)
    with pytest.raises(InputError, match="look wrong") as error:
        person.finish(value := lambda row: -500 if float(row["x"]) < -2.3 else exact(row))
    person.vouch(error)
    assert person.finish(value).scr == 600


@pytest.mark.parametrize("is_deterministic", [False, True])
@pytest.mark.parametrize("digits", [0, 12])
def test_a_true_jump_is_believed_unaided(tmp_path, is_deterministic, digits):
    def value(row):
        return round((exact if is_deterministic else noisy)(row) - 900 * (float(row["y"]) < -2.7), digits)

    method = {"name": "nested", "budget": 4096} if is_deterministic else LSMC
    person = Person(tmp_path, method, deterministic=is_deterministic)
    result = person.finish(value)
    rows, _ = person.asked.values()
    stored = {row[0]: row[-1] for row in person.table("Every row and its value")}
    assert all(stored[row["id"]] == value(row) for row in rows)
    assert result.dataset()["values"].min() < -700
    assert not any("row(s)" in warning for warning in result.warnings)


def test_a_fault_in_a_check_does_not_cost_a_true_loss(tmp_path):
    def value(row):
        return exact(row) - 900 * (float(row["y"]) < -2.9)

    person = Person(tmp_path, {"name": "nested", "budget": 2048}, deterministic=True)
    person.finish(faulty("-1p1-1$", lambda value: 0, value))
    stored = {row[0]: row[-1] for row in person.table("Every row and its value")}
    assert all(stored[row["id"]] == value(row) for row in next(iter(person.asked.values())))


def test_a_rare_path_is_never_replaced_by_an_ordinary_one(tmp_path):
    def with_rare_path(row):
        return noisy(row) - 3000 * (int(row["seed"]) % 400 == 0)

    result = Person(tmp_path / "seeded").finish(with_rare_path)
    assert result.dataset()["values"].min() < -1000
    rng, person = np.random.default_rng(0), Person(tmp_path / "unseeded")
    with pytest.raises(InputError, match="look wrong"):
        person.finish(lambda row: with_rare_path(row | {"seed": rng.integers(2**31)}))
    with pytest.raises(InputError, match="look wrong"):  # equal repeats, where most paths add nothing, prove nothing
        Person(tmp_path / "quiet").finish(lambda row: exact(row) - 3000 * (rng.random() < 0.01))


@pytest.mark.parametrize("obeys_seed", [True, False])
@pytest.mark.parametrize("factor", [0.001, -1, 100])
def test_a_hand_off_in_other_units_is_refused(tmp_path, factor, obeys_seed):
    rng = np.random.default_rng(1)
    sound = noisy if obeys_seed else lambda row: noisy(row | {"seed": rng.integers(2**31)})
    person = Person(tmp_path, TWICE)
    with pytest.raises(InputError, match=r"answers to [a-z]+-2 are refused") as error:
        person.finish(faulty("-2-", lambda value: factor * value, sound))
    assert re.search(r"-1-\d+ gave \S+, and [a-z]+-2-\d+ gave", str(error.value))
    save(*list(person.asked.items())[1], sound)
    assert person.finish().validation["sets"][0]["mean_absolute_error"] < 2 * 20 / math.sqrt(32)
    assert len(person.asked) == 2


@pytest.mark.parametrize(("rows", "factor"), [(range(300), 0.001), (range(400, 1000), -1), (range(700, 1100), 0.7)])
def test_a_part_of_a_file_in_other_units_is_refused(tmp_path, clean, rows, factor):
    person = Person(tmp_path)
    with pytest.raises(InputError, match="A part of them is out of line"):
        person.finish(faulty(f"-1-({'|'.join(map(str, rows))})$", lambda value: factor * value))
    save(*next(iter(person.asked.items())))
    assert same_scr(person.finish(), clean)


def test_rows_that_come_late_and_from_other_software_are_refused(tmp_path):
    person = Person(tmp_path, {"name": "nested", "budget": 1024}, deterministic=True)

    def value(row):
        return 0.8 * exact(row) if len(person.asked) > 1 else "failed" if float(row["y"]) > 2.4 else exact(row)

    with pytest.raises(InputError, match="out of line"):
        person.finish(value)


@pytest.mark.parametrize("factor", [-1, 0.8])
def test_a_base_scenario_that_is_off_is_no_rare_loss(tmp_path, factor):
    def value(row):
        return noisy(row) * (factor if float(row["x"]) == float(row["y"]) == 0 else 1)

    with pytest.raises(InputError, match="look wrong"):
        Person(tmp_path, LSMC | {"inner": 16}, value0=None).finish(value)


def test_a_code_among_values_in_cents_is_found(tmp_path):
    def value(row):
        return 0 if int(row["seed"]) % 12 == 0 else round(noisy(row) - 75, 2)

    with pytest.raises(InputError, match="look wrong"):
        Person(tmp_path, value0=25.0).finish(value)


def test_a_fault_does_not_pass_for_a_true_jump_of_its_size(tmp_path):
    def value(row):
        return exact(row) - 170 * (float(row["y"]) < -2.2)

    person = Person(tmp_path, {"name": "nested", "budget": 2048}, deterministic=True)
    person.finish(value)
    person.job = person.job.changed({"method.budget": 4096})
    result = person.finish(faulty("-2-(100|900|1500)$", lambda value: -value, value))
    assert any("3 row(s) proved wrong" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_payoffs_that_are_mostly_zero_show_no_change_when_drawn_afresh(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def value(row):
        return -np.maximum(rng.standard_normal(int(row["paths"])) + 0.3 * float(row["x"]) - 1.5, 0).mean()

    assert Person(tmp_path, TWICE, value0=-0.03).finish(value).validation


def test_a_small_change_of_assumptions_between_hand_offs_is_refused(tmp_path):
    person = Person(tmp_path, LSMC | {"validation": True}, deterministic=True)
    with pytest.raises(InputError, match="are refused") as error:
        person.finish(faulty("-2-", lambda value: 1.02 * value, exact))
    person.vouch(error)
    assert person.finish().validation


@pytest.mark.parametrize("factor", [-1, 1000, 0.001])
def test_answers_that_contradict_todays_value_are_refused(tmp_path, factor):
    with pytest.raises(InputError, match=r"not at the 100 of model\.value0"):
        Person(tmp_path).finish(lambda row: factor * noisy(row))


@pytest.mark.parametrize("order", [list, reversed, lambda lines: sorted(lines)])
def test_a_last_value_that_is_always_cut_short_is_got_whole(tmp_path, order):
    def cut_short(request, rows, value):
        lines = order([f"{row['id']},{value(row):.4f}\n" for row in rows])
        results_of(request).write_text(("id,value\n" + "".join(lines))[:-4])

    person = Person(tmp_path)
    person.finish(write=cut_short)
    rows, again = person.asked.values()
    assert len(again) == 3
    assert [row[-1] for row in person.table("Every row and its value")] == [round(noisy(row), 4) for row in rows]


def test_a_correction_counts_and_costs_no_other_answer(tmp_path, clean):
    person = Person(tmp_path)
    first = person.finish(faulty("-1-40$", lambda value: value + 25))
    assert first.scr != clean.scr
    person.answer_again()
    result = person.finish()
    assert figures(result) == figures(clean)
    assert len(person.asked) == 1
    ((name, was, now, by, *_),) = person.table("Corrected answers")
    assert (name[-5:], was - now, by) == ("-1-40", pytest.approx(25), "user")
    assert person.table("Withdrawn results") == [[1, first.scr, *first.interval]]
    assert any("corrected by hand" in warning for warning in result.warnings)
    assert resume(person.store).blocks_computed == 0


def test_a_guided_run_whose_answers_are_all_corrected_asks_for_nothing_more(tmp_path):
    person = Person(tmp_path, {"budget": 20_000})
    first = person.finish()
    person.answer_again(lambda row: noisy(row | {"seed": int(row["seed"]) + 1}))
    result = person.finish()
    assert len(person.asked) == 3
    assert result.scr != first.scr
    assert result.scr == pytest.approx(first.scr, abs=np.ptp(first.interval) + np.ptp(result.interval))


def test_a_file_of_corrections_replaces_rows_and_has_blank_ones_asked_for_again(tmp_path, clean):
    person = Person(tmp_path)
    person.finish(faulty("-1-(40|41)$", lambda value: value + 25))
    (rows,) = person.asked.values()
    person.job, file = person.job.changed({"model.corrections": ["right.csv"]}), tmp_path / "right.csv"
    before = contents(person.store)
    for text, message in ((f"{rows[39]['id']}000,1\n", "has no row"), (f"{rows[39]['id']},10", "add a line end")):
        file.write_text(f"id,value\n{text}")
        with pytest.raises(InputError, match=message):
            person.finish()
    assert contents(person.store) == before
    file.write_text(f"id;value\n{rows[39]['id']};{noisy(rows[39])}\n{rows[40]['id']};\n")
    assert figures(person.finish()) == figures(clean)
    assert list(person.asked.values())[1:] == [[rows[40]]]
    file.unlink()
    assert figures(resume(person.store)) == figures(clean)


def by_item(request, rows, value):
    lines = [f"{row['id']},{value(row)},{900 + 10 * float(row['x'])}\n" for row in rows]
    results_of(request).write_text("id,Provisions,Assets\n" + "".join(lines))


def provisions(row):
    return 900 + 10 * float(row["x"]) - noisy(row)


def test_items_are_weighted_and_a_code_in_one_is_not_hidden_in_their_sum(tmp_path, clean):
    items = {"Assets": 1, "Provisions": -1}
    person = Person(tmp_path / "sound", items=items)
    next_request(person.job, person.store, "columns id, Assets and Provisions")
    assert person.finish(provisions, by_item).scr == pytest.approx(clean.scr)
    with pytest.raises(InputError, match='column "Provisions"'):
        Person(tmp_path / "failing", items=items).finish(
            lambda row: -9999 if float(row["x"]) > 2.5 else provisions(row), by_item
        )


def test_an_item_may_be_nil(tmp_path, clean):
    def with_nil(request, rows, value):
        results_of(request).write_text("id,Fund,Tax\n" + "".join(f"{row['id']},{value(row)},0\n" for row in rows))

    assert same_scr(Person(tmp_path, items={"Fund": 1, "Tax": -1}).finish(write=with_nil), clean)


def test_a_liability_alone_has_its_tail_where_it_rises(tmp_path):
    def liability(request, rows, value):
        results_of(request).write_text("id,BEL\n" + "".join(f"{row['id']},{value(row)}\n" for row in rows))

    keys = {"deterministic": True, "value0": None, "risk_drivers": {"x": DRIVERS["x"]}}
    person = Person(tmp_path, {"name": "nested", "budget": 8192}, items={"BEL": -1}, **keys)
    result = person.finish(lambda row: 500 * math.exp(0.2 * float(row["x"])), liability)
    assert result.value0 == -500
    assert result.scr == pytest.approx(500 * math.expm1(0.2 * 2.5758), rel=0.02)


# Its ways are in the file `ways`: ids that match the pattern get their value times the factor, plus the amount.
PROGRAM = r"""
open(my $ways, "<", "ways"); my ($pattern, $factor, $amount) = split " ", <$ways>;
open(my $in, "<", $ARGV[0]); open(my $out, ">", $ARGV[1]); <$in>; print $out "id,value\n";
open(my $log, ">>", "rows.txt");
while (<$in>) {
    my ($id, $x, $y, $paths, $seed) = split /,/;
    srand($seed);
    my $value = 100 + 10 * $x - 5 * $y + 200 * (rand() - 0.5) / sqrt($paths);
    $value = $factor * $value + $amount if "$id $x" =~ /$pattern/;
    print $out "$id,$value\n"; print $log "$id\n";
}
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("ways", "message", "most_rows"),
    [
        (r"-2p 0.001 0", "-2 are refused", 700),
        (r"-1p3- 0.001 0", "-1 are refused", 300),
        (r"\s-2\.[5-9] 0 -9999", "look wrong", 100),
    ],
    ids=["a hand-off", "one request", "some states"],
)
def test_a_mended_program_is_asked_only_for_what_it_got_wrong(tmp_path, ways, message, most_rows):
    def rows_asked():
        return len((tmp_path / "rows.txt").read_text().splitlines())

    job, store = (
        software_job(tmp_path, TWICE, command=["perl", "ways.pl", "{request}", "{results}"]),
        tmp_path / "store",
    )
    (tmp_path / "ways.pl").write_text(PROGRAM)
    (tmp_path / "ways").write_text("none 1 0")
    clean, usual = run(job, tmp_path / "clean"), rows_asked()
    (tmp_path / "ways").write_text(ways)
    with pytest.raises(RunError, match=message):
        run(job, store)
    if "-1p3" not in ways:
        with pytest.raises(RunError, match=message.replace("-2", r"-2p\d+")):
            run(job, store)
    (tmp_path / "ways").write_text("none 1 0")
    result = run(job, store)
    assert same_scr(result, clean)
    assert result.validation == clean.validation
    assert rows_asked() - 2 * usual < most_rows
