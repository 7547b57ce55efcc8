"""Life tables under rows of periods, curves in a row, and files with no row of names."""

import datetime

import numpy as np
import pytest
from saved_tables import Percent, saved

from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.storage.readers.life_table_file import MortalityFile, read_life_table
from scrflow.tasks.errors import InputError

AGES = np.arange(101)
QX = np.round(0.0003 + 0.00002 * 1.1**AGES, 7)
FORMS = ["german", "csv", "xlsx"]


def ages_with(*factors):
    return [
        [f"{age} Jahr" if age == 1 else f"{age} Jahre", *(cell for f in factors for cell in (float(f * QX[age]), "e"))]
        for age in AGES
    ]


HEAD = [
    ["Sterbetafel: Land, Jahre, Geschlecht, Vollendetes Alter"],
    ["", "männlich", "", "weiblich", ""],
    ["", "Sterbewahrscheinlichkeit [q(x)]", "", "Sterbewahrscheinlichkeit [q(x)]", ""],
]
FOOT = [["__________"], ["© Amt für Statistik, 2021"], ["Stand: 03.05.2021 / 10:15:00"]]


def qx(rows, form="german", sex=None, **keys):
    return read_life_table("t", saved(rows, form), MortalityFile(file="t", **keys), sex)[0].qx[:101]


@pytest.mark.parametrize("form", FORMS)
def test_a_period_in_a_row_of_its_own_is_chosen_by_year(form):
    rows = [*HEAD, ["2017/19"], *ages_with(1, 0.5), ["2018/20"], *ages_with(0.9, 0.4), *FOOT]
    np.testing.assert_allclose(qx(rows, form, "male", year="2017/19"), QX)
    np.testing.assert_allclose(qx(rows, form, "female", year="2018-2020"), 0.4 * QX)
    for keys in ({}, {"year": "2018/21"}, {"year": 2018}):
        with pytest.raises(InputError, match='`year` to one of "2017/19", "2018/20"'):
            qx(rows, form, "male", **keys)


def test_one_period_or_none_needs_no_key_but_the_sex():
    for period in ([], [["2019"]]):
        rows = [*HEAD, *period, *ages_with(1, 0.5), *FOOT]
        np.testing.assert_allclose(qx(rows, sex="female"), 0.5 * QX)
        with pytest.raises(InputError, match="several columns of rates"):
            qx(rows)


def test_a_sex_in_a_row_of_its_own_is_chosen_too():
    rows = [["", "qx", ""], ["2018/20"], ["männlich"], *ages_with(1), ["weiblich"], *ages_with(0.5)]
    np.testing.assert_allclose(qx(rows, sex="female"), 0.5 * QX)
    np.testing.assert_allclose(qx(rows, where={"sex": "männlich"}), QX)


YEARS, RATES, OLDER = [0.25, 0.5, 1, 5, 20], [1.75, 1.9, 2.05, 2.6, 2.95], [1.5, 1.6, 1.7, 2.2, 2.4]
TENORS = ["3M", "6M", "1Y", "5Y", "20Y"]


def curve(rows, form="csv", echo=None, **keys):
    return read_curve("c", saved(rows, form), CurveFile(file="c", **keys), echo)


def assert_known(found):
    np.testing.assert_allclose(found.maturities, YEARS)
    np.testing.assert_allclose(found.spot_rates, np.array(RATES) / 100)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "head",
    [
        [["Date", *TENORS]],
        [["Zero rates"], [], ["DATE", "3 Mo", "6 Mo", "1 Yr", "5 Yr", "20 Yr"]],
        [["date", "3 Monate", "6 Monate", "1 Jahr", "5 Jahre", "20 Jahre"]],
        [["Date", *YEARS]],
        [["", *YEARS]],
        [["Nominal spot curve"], ["Maturity"], ["years:", *YEARS]],
        [["months:", 3, 6, 12, 60, 240], ["years:", *YEARS]],
    ],
)
def test_where_chooses_a_curve_in_a_row(head, form):
    rows = [*head, ["28.06.2024", *RATES], ["31.05.2024", *OLDER], ["Source: a central bank"]]
    assert_known(curve(rows, form, unit="percent", where={"date": "2024-06-28"}))
    with pytest.raises(InputError, match=r"a curve in each of 2 rows.*Set `where`"):
        curve(rows, form, unit="percent")


def test_a_row_is_read_as_its_cells_and_labels_say():
    shown = [Percent(rate / 100) for rate in RATES]
    assert_known(curve([["Date", *TENORS], [datetime.date(2024, 6, 28), *shown]], "xlsx", unit="percent"))
    assert_known(curve([TENORS[::-1], shown[::-1]]))
    assert_known(curve([["Month", *YEARS], ["2024-06", *shown]]))
    assert_known(curve([["currency", *TENORS], ["CHF", *OLDER], ["SEK", *shown]], currency="SEK"))
    assert_known(curve([["Date", "1M", *TENORS], ["2024-06-28", "N/A", *shown]], echo=(echo := [])))
    assert 'no rate for "1M"' in echo[-1]
    for rows, message in [
        ([["Date", *TENORS], ["2024-06-28", *RATES]], "set `unit`"),
        ([["Kind", *TENORS], ["forward", *shown]], "Set `holds`"),
        ([["Par yields", *TENORS], ["2024-06-28", *shown]], "Set `holds`"),
        ([["Date", *TENORS, "long"], ["2024-06-28", *shown, 0.03]], '"long": expected a maturity'),
        ([["Date", *TENORS], ["2024-06-28", *shown[1:], "3.l"]], 'column "20Y": expected a number'),
        ([["Date", *TENORS], ["2024-12-25", *[""] * 5]], "has no rates"),
        ([["Date", 6, 12, 24, 60, 120], ["2024-06-28", *shown]], "may be months"),
    ]:
        with pytest.raises(InputError, match=message):
            curve(rows)


def test_the_us_treasurys_headings_are_not_taken_for_spot_rates():
    tenors = [f"{n} Mo" for n in (1, 3, 6)] + [f"{n} Yr" for n in (1, 2, 3, 5, 7, 10, 20, 30)]
    rows = [["Date", *tenors], ["06/28/2024", *[4.0] * 11]]
    with pytest.raises(InputError, match="par yields"):
        curve(rows, unit="percent")
    found = curve(rows, unit="percent", holds="par", compounding="semi-annual", where={"Date": "2024-06-28"})
    assert found.spot_rates[-1] == pytest.approx(1.02**2 - 1)


@pytest.mark.parametrize("wanted", ["2024-02-11", "1/12/2024"])
def test_a_date_is_never_guessed(wanted):
    with pytest.raises(InputError, match="has no rows with"):
        curve([["Date", *TENORS], ["11/2/2024", *RATES], ["2/11/2024", *OLDER]], where={"Date": wanted})


def test_maturities_down_a_column_are_still_read_so():
    by_index = [["maturity", "3M", "6M"], *zip(YEARS, OLDER, RATES, strict=True)]
    assert_known(curve(by_index, column="6M", unit="percent"))
    long = [
        ["currency", "maturity", "rate"],
        ["EUR", 0.5, 3],
        *(["SEK", *row] for row in zip(YEARS, RATES, strict=True)),
    ]
    assert_known(curve(long, currency="SEK", unit="percent"))


def test_no_reader_takes_the_first_record_for_names():
    tenors = list(zip(TENORS, RATES, strict=True))
    ages = [[int(age), float(QX[age])] for age in AGES]
    with pytest.raises(InputError, match="`header_row` to 0"):
        curve(tenors, unit="percent")
    with pytest.raises(InputError, match="`header_row` to 0"):
        qx(ages, header_row=1, age_column="A")
    assert_known(curve(tenors, unit="percent", header_row=0))
    np.testing.assert_allclose(qx(ages, header_row=0, age_column="A"), QX)
