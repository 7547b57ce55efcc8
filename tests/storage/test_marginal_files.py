"""Tables of likelihoods are read for what they are, or refused by name."""

import numpy as np
import pytest
from saved_tables import Percent, saved

from scrflow.storage.readers.marginal_file import MarginalFile, read_marginal
from scrflow.tasks.errors import InputError

PERIODS = [2, 5, 25, 100, 200, 250, 2000]
LOSSES = [15, 48, 170, 420, 610, 690, 1750]
CHANCES = [1 / period for period in PERIODS]
LEVELS = [1 - chance for chance in CHANCES]
SAMPLE = [31.5, 7.25, 88.0, 12.5, 54.75, 3.0, 140.5, 19.0, 66.25, 41.0, 9.5, 25.0]


def table(**columns):
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def beside(heading, cells, values=LOSSES):
    return table(**{heading: cells, "flood": values})


def read(rows, form="csv", echo=None, others=(), drivers=(), **keys):
    data = rows.encode() if isinstance(rows, str) else saved(rows, form)
    echo = [] if echo is None else echo
    return read_marginal(MarginalFile(file="t", **keys), data, "flood", echo, others, drivers).distribution


def percent(fractions):
    return [round(100 * fraction, 9) for fraction in fractions]


CURVES = {
    "RP": beside("RP", PERIODS),
    "years": beside("Return Period (years)", PERIODS),
    "1 in N": beside("1 in N", PERIODS),
    "odds": beside("Return period", [f"1 in {n:,}" for n in PERIODS]),
    "odds under any heading": beside("Scenario", [f"1-in-{n} year" for n in PERIODS]),
    "odds as chances": beside("AEP", [f"1:{n}" for n in PERIODS]),
    "German": beside("Wiederkehrperiode", [f"{n} Jahre" for n in PERIODS]),
    "French": beside("Probabilité de dépassement (%)", percent(CHANCES)),
    "Italian": beside("Tempo di ritorno (anni)", PERIODS),
    "Dutch": beside("Overschrijdingskans", CHANCES),
    "formatted": beside("EP", list(map(Percent, CHANCES))),
    "survival": beside("P(X > x)", CHANCES),
    "cumulative": beside("Non-exceedance probability", LEVELS),
    "percentiles": beside("Percentile", [f"{level:g}th" for level in percent(LEVELS)]),
    "restated": table(RP=PERIODS, Percentile=percent(LEVELS), Loss=LOSSES, **{"Exceedance probability": CHANCES}),
    "AEP heads the losses": table(**{"Return period": PERIODS, "AEP": LOSSES}),
    "with more statistics": table(RP=PERIODS, flood=LOSSES, TVaR=[2 * loss for loss in LOSSES]),
}


@pytest.mark.parametrize("name", CURVES)
def test_every_form_of_a_curve_gives_the_same_quantiles(name):
    head, *rows = CURVES[name]
    for form, ordered in (("csv", rows), ("german", rows[::-1]), ("ods", rows[3:] + rows[:3])):
        found = read([head, *ordered], form)
        np.testing.assert_allclose(found.quantile(np.array(LEVELS)), LOSSES)


@pytest.mark.parametrize(
    ("rows", "message", "keys"),
    [
        (beside("Probability", CHANCES), "is not cumulative", {"likelihood": "exceedance"}),
        (beside("Z", PERIODS), 'column "Z" may hold', {"likelihood": "return-period"}),
        (beside("", PERIODS), "column A may hold", {"likelihood": "return-period", "probability_column": "A"}),
        (
            beside("Scenario", [f"RP{n}" for n in PERIODS]),
            "look like",
            {"likelihood": "return-period", "probability_column": "A"},
        ),
        (table(AEP=CHANCES, count=[3, 1] * 3 + [2], flood=LOSSES), "the probabilities", {"probability_column": "A"}),
        (beside("Z", CHANCES), 'column "Z" may hold', {"likelihood": "exceedance"}),
        (beside("Z", LEVELS), 'column "Z" may hold', {"probability_column": "A"}),
        (beside("Case", [f"{n}-year" for n in PERIODS]), "look like", {"likelihood": "return-period"}),
        (beside("Case", [f"T={n:,}".replace(",", " ") for n in PERIODS]), "look like", {"likelihood": "return-period"}),
        (beside("Return", PERIODS), 'column "Return" may hold', {"likelihood": "return-period"}),
        (table(RP=PERIODS, TVaR=LOSSES), "means of the tail", {"column": "TVaR"}),
        (beside("Frequency", PERIODS), "or return periods", {"likelihood": "return-period"}),
        (beside("weight", LEVELS), "or else cumulative", {"likelihood": "cumulative"}),
        (beside("EP", percent(CHANCES)), "a chance from 0 to 1", {"probability_unit": "percent"}),
        (beside("EP (%)", CHANCES), "no number above 1", {"probability_unit": "fraction"}),
        (beside("RP", CHANCES), "at least 1 year", {"likelihood": "exceedance"}),
        (table(RP=PERIODS, OEP=[x - 9 for x in LOSSES], AEP=LOSSES), "could be the values", {"column": "AEP"}),
        (table(RP=PERIODS, EP=CHANCES, p=[0.1] * 7, flood=LOSSES), "the probabilities", {"probability_column": "RP"}),
    ],
)
def test_a_curve_in_doubt_is_refused_until_a_key_says_what_it_is(rows, message, keys):
    with pytest.raises(InputError, match=message) as refusal:
        read(rows)
    assert all(f"`{key}`" in str(refusal.value) for key in keys)
    np.testing.assert_allclose(read(rows, **keys).quantile(np.array(LEVELS)), LOSSES)


@pytest.mark.parametrize(("heading", "cells"), [("RP", PERIODS), ("EP", CHANCES), ("Confidence level", LEVELS)])
def test_a_table_of_the_lower_tail_must_say_so(heading, cells):
    gains = [-loss for loss in LOSSES]
    with pytest.raises(InputError, match='set `tail` to "lower"'):
        read(beside(heading, cells, gains))
    np.testing.assert_allclose(read(beside(heading, cells, gains), tail="lower").quantile(np.array(CHANCES)), gains)
    with pytest.raises(InputError, match="Remove `tail`"):
        read(beside(heading, cells), tail="lower")


@pytest.mark.parametrize(
    ("heading", "scale"), [("count", 1), ("Anzahl", 1), ("n", 1), ("weight", 0.37), ("p", 1 / 200), ("Frequency", 0.5)]
)
def test_weights_give_the_quantiles_of_the_sample_that_repeats_each_value(heading, scale):
    counts = np.array([20, 41, 3, 30, 0, 55, 1, 17, 4, 9, 12, 8])
    chances = (np.arange(1000) + 0.5) / 1000
    expected = np.quantile(np.repeat(SAMPLE, counts), chances, method="inverted_cdf")
    np.testing.assert_allclose(read(beside(heading, (scale * counts).tolist(), SAMPLE)).quantile(chances), expected)


@pytest.mark.parametrize(("heading", "cell"), [("Gewicht", 3), ("probability", 0.0833), ("anything", 7)])
def test_equal_weights_are_a_sample(heading, cell):
    found = read(beside(heading, [cell] * 12, SAMPLE))
    assert found.probabilities is None and found.values.tolist() == sorted(SAMPLE)


def test_chances_that_rise_and_sum_to_one_can_be_either_kind():
    rows, at = beside("probability", [0.1, 0.3, 0.6], [0, 10, 20]), np.array([0.2, 0.5])
    with pytest.raises(InputError, match="also sum to 1"):
        read(rows)
    assert read(rows, likelihood="weight").quantile(at).tolist() == [10, 20]
    assert read(rows, likelihood="cumulative").quantile(at) == pytest.approx([5, 50 / 3])


RATES = [0.01, 0.2, 0.003, 0.04, 0.001, 0.3, 0.0005, 0.02, 0.004, 0.006, 0.05, 0.07]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table(EventID=range(12), Rate=RATES, flood=SAMPLE), "seems to list events"),
        (table(Year=[i // 2 for i in range(12)], Event=range(12), flood=SAMPLE), "seems to list events"),
        (table(Year=[i * i for i in range(12)], flood=SAMPLE), "skips many years"),
        (beside("Annual frequency", RATES, SAMPLE), "yearly rates of events"),
        (beside("Frequency", RATES, SAMPLE), "yearly rates of events"),
        (beside("LR", RATES, SAMPLE), 'column "LR" may hold'),
        (beside("loss share", RATES, SAMPLE), 'column "loss share" may hold'),
        (beside("Losses", [3, 1, 1, 2, 9, 1, 1, 4, 2, 2, 1, 5], SAMPLE), "whole numbers"),
        (beside("lambda", RATES, SAMPLE), 'column "lambda" may hold'),
        (beside("Probability", RATES, SAMPLE), "sums to 0.7045"),
        (beside("share", [rate / sum(RATES) for rate in RATES], SAMPLE), "sums to 1"),
        (beside("times", [3, 1, 1, 2, 9, 1, 1, 4, 2, 2, 1, 5], SAMPLE), "whole numbers"),
        (beside("weight", [-1, *RATES[1:]], SAMPLE), "at least 0"),
        (beside("weight", ["", *RATES[1:]], SAMPLE), "an empty cell"),
        (beside("weight", [0] * 12, SAMPLE), "no weight above 0"),
    ],
)
def test_a_column_that_may_hold_likelihoods_is_never_passed_over(rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)
    echo = []
    assert read(rows, echo=echo, likelihood="equal").values.tolist() == sorted(SAMPLE)
    assert "were not read" in echo[-1] and f'"{rows[0][0]}"' in echo[-1]


def test_a_sample_may_stand_beside_years_counters_and_other_drivers():
    rows = table(n=range(1, 13), year=range(2001, 2013), rate=RATES, premium=[95, 82] * 6, hail=RATES, flood=SAMPLE)
    assert read(rows, others=["rate"], drivers=["hail"]).values.tolist() == sorted(SAMPLE)
    for heading, cells in (("Gross loss (EUR m)", SAMPLE[::-1]), ("Period", range(199103, 200303, 100))):
        assert read(beside(heading, cells, SAMPLE)).values.tolist() == sorted(SAMPLE)
    with pytest.raises(InputError, match='column "rate" may hold'):  # a driver of that name does not read this file
        read(rows, drivers=["rate", "hail"])


def test_what_is_no_single_curve_is_refused():
    with pytest.raises(InputError, match="neither rises nor falls"):
        read(beside("RP", [200, 20, 2, 20, 200], [-40, -20, 0, 25, 60]))
    stacked = table(basis=["gross"] * 7 + ["net"] * 7, RP=PERIODS * 2, flood=LOSSES + [loss - 5 for loss in LOSSES])
    with pytest.raises(InputError, match=r"several curves.*Set `where`"):
        read(stacked)
    assert read(stacked, where={"basis": "gross"}).values.tolist() == LOSSES
    with pytest.raises(InputError, match="Turn the table"):
        read([["Return period", *PERIODS], ["gross", *LOSSES], ["net", *LOSSES]])


def test_weights_that_were_never_calculated_are_not_equal_weights():
    with pytest.raises(InputError, match='column "weight": expected a number of at least 0, found an empty cell'):
        read(beside("weight", [""] * 12, SAMPLE), "xlsx")


@pytest.mark.parametrize(
    "rows",
    [
        beside("OEP", CHANCES),
        beside("Occurrence exceedance probability", CHANCES),
        table(basis=["OEP"] * 7, RP=PERIODS, flood=LOSSES),
        [["River flood, OEP", ""], *beside("RP", PERIODS)],
    ],
)
def test_an_occurrence_curve_is_not_taken_for_the_year(rows):
    with pytest.raises(InputError, match=r"largest event.*`occurrence`"):
        read(rows)
    assert read(rows, occurrence=True).values.tolist() == LOSSES


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("77\n4\n9\n", {"header_row": 1}),
        ("2019\n4\n77\n9\n", {"header_row": 1}),
        ("S1,77\nS2,4\nS3,9\n", {}),
        ("Lothar,77\nKyrill,4\nXynthia,9\n", {}),
        ("2021-03-31;77\n2021-06-30;4\n2021-09-30;9\n", {}),
    ],
)
def test_a_value_is_never_taken_for_a_heading(text, keys):
    with pytest.raises(InputError, match="set `header_row` to 0"):
        read(text, **keys)
    found = read(text, header_row=0).values.tolist()
    assert 77 in found and len(found) == text.count("\n")


def test_a_word_among_values_is_no_heading_and_a_year_can_be_one():
    with pytest.raises(InputError, match='a number stands above "missing"'):
        read("77\n5\nmissing\n4\n9\n")
    assert read("2024\n4\n9\n", header_row=1, column="2024").values.tolist() == [4, 9]
