"""Scenarios, results and policies, amid the indexes, summaries and other rows that programs add."""

import functools

import numpy as np
import pytest
from saved_tables import following, indexed, saved

from scrflow.storage.readers.policy_file import PolicyFile, read_policies
from scrflow.storage.readers.samples import SampleFiles, ScenarioFile, read_fitting, read_scenarios
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.tasks.errors import InputError

X = np.random.default_rng(1).normal(1, 0.2, 12).round(4).tolist()
ROWS = list(enumerate(X, 1))
SHUFFLED = [ROWS[i] for i in np.random.default_rng(2).permutation(12)]
WORLD = [["Trial", "equity"], *ROWS]
LONG = [(i, step, x if step else 1.0) for i, x in ROWS for step in (0, 1)]


def scenarios(rows, drivers=("equity",), **options):
    return read_scenarios(ScenarioFile(file="w", **options), lambda _: saved(rows), drivers)


def valued(inputs, results, **options):
    files = SampleFiles(inputs="in", results="out", **options)
    return read_fitting(files, lambda name: saved(inputs if name == "in" else results))


UNAMBIGUOUS = {
    "id last": [["equity", "Szenario"], *(row[::-1] for row in ROWS)],
    "index alone": indexed([["equity"], *([x] for x in X)]),
    "index and a flag": indexed([["regime", "equity"], *([i % 5 == 0, x] for i, x in ROWS)]),
    "summaries": [*WORLD, [], ["Mean", 1], ["Std dev", 0.2], ["Min", 0.5], ["99.5%", 1.4], ["Max", 1.5]],
    "summaries first": [WORLD[0], ["Mittelwert", 1], *ROWS],
    "describe()": [*indexed(WORLD), ["count", 12, 12], ["mean", 6.5, 1.0], ["25%", 3.75, 0.9], ["max", 12, 1.5]],
    "R's rbind": indexed([*WORLD, ["Moyenne", 1]], first=1),
    "named ids": [WORLD[0], *((f"S{i}", x) for i, x in ROWS), ["Average", 1]],
    "a base case": [WORLD[0], ["base", X[0]], *ROWS[1:]],
    "historical": [["id", "year", "equity"], *((i, 2000 + i, x) for i, x in ROWS)],
    "one step": [["Trial", "Timestep", "equity"], *LONG[1::2]],
}
ASKING = {
    "steps": (indexed([["Trial", "Timestep", "equity"], *LONG]), {"where": {"Timestep": "1"}}),
    "steps with own ids": (indexed([["Pfad", "Jahr", "equity"], *LONG], "id"), {"where": {"Jahr": "1"}}),
    "steps in unknown words": (indexed([["Deneme", "Askel", "equity"], *LONG]), {"where": {"Askel": "1"}}),
    "steps without an index": ([["Deneme", "Askel", "equity"], *LONG], {"where": {"Askel": "1"}}),
    "unknown summary": ([*WORLD, ["Keskiarvo", 1.0], ["P99", 1.4]], {"last_row": 13}),
    "summary of named rows": ([WORLD[0], *zip("abcdefghijkl", X, strict=True), ["Mean", 1]], {"last_row": 13}),
    "named scenario": ([*WORLD[:-1], ["crash", X[-1]]], {"id_column": "Trial"}),
}


@pytest.mark.parametrize("name", UNAMBIGUOUS)
def test_only_the_scenarios_are_read(name):
    assert scenarios(UNAMBIGUOUS[name]).inputs.tolist() == [X]


@pytest.mark.parametrize("name", ASKING)
def test_the_advice_leads_to_the_scenarios(name):
    assert following(functools.partial(scenarios, ASKING[name][0]), ASKING[name][1]).inputs.tolist() == [X]


def test_where_compares_numbers_by_value():
    rows = [["id", "t", "equity"], *((i, t, x * abs(t)) for i, x in ROWS for t in (-1.0, 0.1, 1.0, 10))]
    assert scenarios(rows, where={"t": 1}).inputs.tolist() == [X]


@pytest.mark.parametrize("index", [("", 0), ("", 1), ("Unnamed: 0", 0), ("X", 1), ("index", 0)])
@pytest.mark.parametrize("heading", ["scenario", "Deneme"])
def test_files_are_joined_on_the_id_and_not_on_the_index(index, heading):
    sample = valued(indexed([[heading, "equity"], *ROWS], *index), indexed([[heading, "funds"], *SHUFFLED], *index))
    assert (sample.drivers, sample.values.tolist(), sample.ids[0]) == (("equity",), X, "1")


def test_two_numberings_are_not_chosen_between():
    inputs, results = (
        indexed([["scenario", name], *rows], "Nr", 1) for name, rows in (("x", ROWS), ("value", SHUFFLED))
    )
    sample = following(functools.partial(valued, inputs, results), {"id_column": "scenario"})
    assert (sample.drivers, sample.values.tolist()) == (("x",), X)


def test_an_index_is_not_joined_to_ids_in_another_order():
    with pytest.raises(InputError, match="`id_column`"):
        valued(indexed([["scenario", "x"], *SHUFFLED], first=1), indexed([["value"], *([x] for x in X)], first=1))


def test_a_summary_in_both_files_is_no_fitting_point():
    last = ["Keskiarvo", round(np.mean(X), 4)]
    with pytest.raises(InputError, match="may be summaries"):
        valued([*WORLD, last], [["Trial", "value"], *ROWS, last])
    assert len(valued([*WORLD, ["crash", 0.1]], [["Trial", "value"], *ROWS, ["crash", 5]])) == 13


def test_a_rival_for_the_value_is_listed():
    results = [["id", "value", "value_2024"], *((i, 0, x) for i, x in ROWS)]
    assert following(functools.partial(valued, WORLD, results), {"value_column": "2024"}).values.tolist() == X


@pytest.mark.parametrize(
    "names", [["+1y rate", "-1y rate"], ["'=x", "@y"], ["2030", "2040"], ["a;b", "c, d"], ["X", "t"]]
)
def test_what_is_written_is_read_back(names):
    ids = ["-1", "=2", "'+3"]
    text = csv_text(["scenario", *names], zip(ids, X, X[3:], strict=False))
    for drivers in (None, names):
        sample = read_scenarios(ScenarioFile(file="w"), lambda _: text.encode(), drivers)
        assert (sample.ids.tolist(), list(sample.drivers), sample.inputs.tolist()) == (ids, names, [X[:3], X[3:6]])


def test_a_sign_tells_names_apart():
    with pytest.raises(InputError, match="no column"):
        scenarios([["id", "-1y rate"], *ROWS], ["+1y rate"])


def test_rows_to_predict_keep_their_ids_and_not_their_index():
    def ids(rows):
        return read_scenarios(ScenarioFile(file="w"), lambda _: saved(rows), ["equity"], ids_optional=True).ids.tolist()

    assert ids(indexed([WORLD[0], *SHUFFLED])) == [str(i) for i, _ in SHUFFLED]
    assert ids([["equity"], [1.5], [0.5]]) == ["1", "2"]
    assert ids([*WORLD, ["Mean", 1]])[-1] == "Mean"


BOOK = [["type", "age", "sex", "term", "fund"], ["term", 50, "M", 10, 1000], ["annuity", 65, "F", "", 500]]


def with_column(heading, *cells, rows=BOOK):
    return [[*row, cell] for row, cell in zip(rows, (heading, *cells), strict=True)]


def policies(rows, **options):
    found = read_policies("p", saved(rows), PolicyFile(file="p", **options))[0]
    return found.age.tolist(), found.sex.tolist(), found.term.tolist(), (found.fund * found.count).tolist()


KNOWN = ([50, 65], [0, 1], [10, np.inf], [1000, 500])


@pytest.mark.parametrize(
    ("rows", "answers"),
    [
        (indexed(BOOK), {}),
        ([*BOOK, ["Total", "", "", "", 1500], ["Extract of 31 December"]], {}),
        (
            [["!", *BOOK[0]], *(["*", *row] for row in BOOK[1:]), [], ["Made by a run"], ["On 1, 2", 3, 4, 5, 6, 7, 8]],
            {},
        ),
        (with_column("guarantee period", "", 5), {}),
        (with_column("gender", "male", "female"), {}),
        (with_column("product type", "Level 10", "Joint"), {}),
        (
            with_column("fund.1", 1000, 500, rows=[[*row[:4], f] for row, f in zip(BOOK, ("fund", 1, 2), strict=True)]),
            {"columns.fund": "fund.1"},
        ),
        (with_column("status", "open", "open", "lapsed", rows=[*BOOK, BOOK[1]]), {"where": {"status": ["open"]}}),
        (
            with_column("Stichtag", 2023, 2024, 2024, rows=[BOOK[0], BOOK[1], *BOOK[1:]]),
            {"where": {"Stichtag": "2024"}},
        ),
    ],
)
def test_only_the_policies_in_force_are_read(rows, answers):
    assert following(functools.partial(policies, rows), answers) == KNOWN


def test_a_default_does_not_stand_in_for_a_column_under_another_name():
    rows = [[*BOOK[0][:4], "Sum assured"], *BOOK[1:]]
    with pytest.raises(InputError, match=r'"Sum assured".*`columns.fund`'):
        policies(rows)
    assert policies(rows, columns={"fund": "Sum assured"}) == KNOWN


def test_a_record_is_no_summary_for_its_id_alone():
    rows = [["id", *BOOK[0]], *([name, *BOOK[1]] for name in (1, 2, 3, "Max"))]
    assert policies(rows)[0] == [50] * 4


def test_a_term_in_months_is_not_read_as_years():
    rows = with_column("term_months", 120, "", rows=[[*row[:3], row[4]] for row in BOOK])
    assert policies(rows, columns={"term": "term_months"}) == KNOWN


@pytest.mark.parametrize("last", [["term"], ["term life", "sixty", "M", "ten", "n/a"]])
def test_a_damaged_last_record_is_not_taken_for_a_note(last):
    with pytest.raises(InputError, match="row 4"):
        policies([*BOOK, last])
