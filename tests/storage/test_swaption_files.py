import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from scrflow import actuarial
from scrflow.pipeline.loading import echo
from scrflow.storage.readers.swaption_file import SwaptionFile, read_swaptions
from scrflow.tasks.errors import InputError

QUOTES = [(1.5, 2, 76), (1.5, 10, 69), (5, 2, 77), (5, 10, 71)]
GRID = "expiry,2Y,10Y\n18M,76,69\n5Y,77,71\n"
TURNED = ",18M,5Y\n2Y,76,77\n10Y,69,71\n"
FRAME = pd.DataFrame(QUOTES, columns=["expiry", "tenor", "vol"])


def long(heading="vol", cell="{}", scale=1, more=("", "")):
    rows = [f"{expiry},{tenor},{cell.format(round(bp * scale, 8))}{more[1]}\n" for expiry, tenor, bp in QUOTES]
    return f"expiry,tenor,{heading}{more[0]}\n" + "".join(rows)


def with_rows(heading, own, other):
    return long(more=(f",{heading}", f",{own}")) + long(scale=1.1, more=("", f",{other}")).partition("\n")[2]


def workbook(scale, number_format, sheet="Sheet1"):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.title = sheet
    for row in (["Swaptions"], [], [None, 2, 10], [1.5, 76 * scale, 69 * scale], [5, 77 * scale, 71 * scale]):
        book.active.append([None, *row])
    for place in ("C4", "D4", "C5", "D5"):
        book.active[place].number_format = number_format
    book.save(file)
    return file.getvalue()


def read(data, name="vols.csv", lines=None, **options):
    data = data if isinstance(data, bytes) else data.encode()
    return read_swaptions(name, data, SwaptionFile(file=name, **options), lines)


def case_id(value):
    """A workbook's bytes hold the time of day, which must not reach a test's name."""
    return ascii(value[:25]) if isinstance(value, str) else type(value).__name__


def listed(found):
    return list(zip(found.expiries, found.tenors, np.round(1e4 * found.volatilities, 8), strict=True))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (GRID, {}),
        (",2,10\n5,77,71\n1.5,76,69\n", {}),
        ("EUR normal volatilities in %\nDate;30.06.2025\n\nExpiry;2 Jahre;10 Jahre\n1,5;0,76;0,69\n5;0,77;0,71\n", {}),
        ('"expiry, by tenor",2,10\n18 months,0.76%,0.69%\n5 years,0.77%,0.71%\nSource: a broker\n', {}),
        ("Expiry,Tenor,\n,2Y,10Y\n18M,76,69\n5Y,77,71\n", {}),
        ("tenor,2Y,10Y\nexpiry,,\n18M,76,69\n5Y,77,71\n", {}),
        ("expiry (months),2Y,10Y\n18,76,69\n60,77,71\n", {}),
        ("expiry,2Y,5Y,10Y\n18M,76,,69\n3Y,-,n/a,#N/A\n5Y,77,,71\n", {}),
        ("ccy,expiry,2Y,10Y\nEUR,18M,76,69\nEUR,5Y,77,71\nUSD,5Y,97,91\n", {"where": {"ccy": "EUR"}}),
        ("tenor \\ expiry" + TURNED, {}),
        ("Swap tenor / Option tenor" + TURNED, {}),
        ("expiry → tenor ↓" + TURNED, {}),
        ("tenor → expiry ↓" + GRID.removeprefix("expiry"), {}),
        (",Expiry,\n" + TURNED, {}),
        ("tenor" + TURNED, {"down": "tenor"}),
        (FRAME.pivot(index="expiry", columns="tenor", values="vol").to_csv(), {}),
        (FRAME.pivot(index="expiry", columns="tenor", values="vol").reset_index().to_csv(), {}),
        (FRAME.to_csv(), {}),
        (FRAME[["vol", "tenor", "expiry"]].to_csv(index=False, sep="\t"), {}),
        (workbook(1e-4, "0.00%"), {}),
        (workbook(1, "0.0"), {}),
        (long("normal_vol", scale=1e-4), {}),
        (long("Normal vol (%)", scale=0.01), {}),
        (long(scale=0.01), {"unit": "percent"}),
        (long("normal_vol", more=(",black_vol,ATM strike", ",0.3,0.025")), {}),
        (long().replace("expiry,tenor", "OptionTenor,SwapTenor"), {}),
        (long().replace("expiry,tenor", "a,b"), {"expiry_column": "a", "tenor_column": "b"}),
        (with_rows("offset", 0, 50), {"where": {"offset": 0}}),
        (with_rows("type", "Normal", "Black"), {"where": {"type": "Normal"}}),
        (long() + "1M,6M,50\n", {"tenors": [2, "10Y"]}),
        (long() + "2W,2,50\n", {"expiries": ["18M", 5]}),
        (long() + "30,30,50\n", {"last_payment": 15}),
    ],
    ids=case_id,
)
def test_every_layout_gives_the_same_quotes(data, options):
    assert listed(read(data, **options)) == QUOTES


@pytest.mark.parametrize(
    "data",
    [
        *(long(heading) for heading in ("black_vol", "LogNormal", "log-normal vol", "Shifted vol", "SLN", "lnvol")),
        "Black volatilities\n" + GRID,
        GRID + "Note: lognormal volatilities\n",
        long(more=(",type", ",ShiftedLognormal")),
        long(more=(",shift", ",0.02")),
        long("normal_vol", scale=0.003),
        long("normal_vol", scale=0.3),
        long(scale=0.01),
        long(cell="{}%", scale=0.3),
        long(cell="{}%"),
        long("vol (%)"),
        workbook(0.01, "0%"),
        workbook(1, "0.0", sheet="Black"),
    ],
    ids=case_id,
)
def test_what_is_or_may_be_lognormal_is_refused(data):
    with pytest.raises(InputError, match=r"lognormal \(Black\), and normal ones are needed"):
        read(data)


def test_a_unit_settles_a_doubt_and_cannot_make_lognormal_volatilities_normal():
    assert read(long(scale=0.25), unit="basis-points").volatilities[0] == pytest.approx(0.0019)
    assert read(long("normal_vol_bp", scale=0.25)).volatilities[0] == pytest.approx(0.0019)
    for data, unit in ((long(scale=0.003), "fraction"), (long(), "percent"), (long("Black"), "basis-points")):
        with pytest.raises(InputError, match="lognormal"):
            read(data, unit=unit)


def test_only_bare_basis_points_are_left_for_the_curve_to_judge():
    assert read(GRID).may_be_lognormal
    settled = [read(GRID, unit="basis-points"), read(long("normal")), read(long("bp")), read(long(scale=1e-4))]
    assert not any(found.may_be_lognormal for found in settled)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("tenor" + TURNED, {}, "Set `down`"),
        (",6M,5Y\n2Y,76,77\n10Y,69,71\n", {}, "2Y x 0.5Y is not a whole number of years(.|\n)*set `down`"),
        (GRID + "60M,70,70\n", {}, 'row 4, column "2Y": 5Y x 2Y is there a second time'),
        (GRID + "soon,70,70\n7Y,70,70\n", {}, 'row 4, column "expiry": expected a number of years'),
        (GRID + "7Y,7.1,70\n", {}, '"7.1" differs from the other volatilities'),
        (GRID + "7Y,0.007,70\n", {}, 'expected a normal volatility of 1 to 500 basis points, found "0.007"'),
        (GRID.replace("expiry,2Y", ",two"), {}, 'column "two": expected a number of years'),
        (GRID + "7Y,0,70\n", {}, "Leave the cell empty"),
        (GRID + "7Y,7o,70\n", {}, 'expected a number, found "7o"'),
        (",12,24,60\n1Y,70,70,70\n5Y,70,70,70\n", {}, "may not be years"),
        (long().replace("expiry", "maturity days"), {"expiry_column": "A"}, "may not be years"),
        (long().replace("tenor", "maturity"), {}, "Set `tenor_column`"),
        (long("premium (bp)"), {}, "normal volatilities over a year"),
        (long("bid vol", more=(",ask vol", ",80")), {}, "Set `column`"),
        (with_rows("currency", "EUR", "USD"), {}, "where = { currency"),
        (with_rows("source", "a", "b"), {}, "where = { source"),
        (with_rows("offset", 0, 50), {}, r'where = { offset = \["0"\]'),
        (with_rows("offset", 0, 50), {"where": {"offset": 50}}, "only swaptions at the money"),
        (GRID, {"tenors": [3]}, "its tenors are 2, 10"),
        (GRID, {"last_payment": 1}, "leave out all"),
        ("expiry,2Y,10Y\n1Y,,\n", {}, "no volatilities to fit"),
        (
            "expiry,tenor,vol\n" + "".join(f"{e},{t},70\n" for e in range(1, 72) for t in range(1, 72)),
            {},
            "limit of 5,000",
        ),
    ],
    ids=case_id,
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        read(data, **options)


def test_from_a_file_to_a_model_in_python(tmp_path):
    (path := tmp_path / "vols.csv").write_text(GRID + "10Y,72,\n")
    curve = actuarial.Curve("level", [40], [0.03])
    with echo.readings() as noted:
        fit = actuarial.calibrate_hull_white(curve, actuarial.read_swaptions(path))
    assert "5 normal volatilities of 69.0 to 77.0 bp, from 18M x 2Y to 10Y x 2Y" in noted[0].echo[0]
    assert "1 cell(s) have no quote" in noted[0].echo[1]
    prices = actuarial.swaption_price(fit.rates, fit.expiries, fit.tenors)
    assert actuarial.normal_volatility(curve, prices, fit.expiries, fit.tenors) == pytest.approx(fit.model)
    with pytest.warns(UserWarning, match="bound of 0"):
        actuarial.calibrate_hull_white(curve, actuarial.read_swaptions(path, expiries=["18M", 5], tenors=[2]))
