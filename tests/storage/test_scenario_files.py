"""Scenario files are read back as outside software would read them."""

import csv
import io
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from scrflow import Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.storage.writers.scenario_files import ScenarioWriter
from scrflow.tasks.actuarial.scenarios.economy import MarketStress
from scrflow.tasks.actuarial.scenarios.layout import ScenarioLayout
from scrflow.tasks.actuarial.scenarios.source import POINT_SHIFT
from scrflow.tasks.errors import InputError

SPEED, RATE_VOLATILITY, CORRELATION = 0.05, 0.012, 0.4
BASE = {"level": 0.0, "slope": 0.0, "equity": 1.0, "equity_vol": 0.2, "rate_vol": 1.0}
MOVES = {"level": 0.015, "slope": -0.008, "equity": 0.7, "equity_vol": 0.3, "rate_vol": 1.6}
STRESSES = [BASE, *(BASE | {name: value} for name, value in MOVES.items()), MOVES]
MATURITIES = np.arange(1.0, 61.0)
SPOTS = 0.01 + 0.02 * (1 - np.exp(-MATURITIES / 8))
ECONOMY = f"""
years = 4
rates = {{ speed = {SPEED}, volatility = {RATE_VOLATILITY} }}
funds = {{ equity = 0.2 }}
correlations = [["rate", "equity", {CORRELATION}]]
drivers.level = {{ curve = {{ 1 = 1.0 }} }}
drivers.slope = {{ curve = {{ 1 = -1.0, 20 = 1.0 }} }}
drivers.equity = {{ index = "equity" }}
drivers.equity_vol = {{ volatility = "equity" }}
drivers.rate_vol = {{ volatility = "rate" }}
"""
PROPHET = 'layout = "prophet"\nstart = "2026-12"\n'
LAYOUTS = {"long": "", "wide": 'layout = "wide"\n', "prophet": PROPHET}
EVERY_KIND = """variables = [{ kind = "deflator" }, { kind = "cash" }, { kind = "zcb" }, { kind = "spot", scale = 100 },
    { kind = "continuous_spot", terms = [0.5, 10] }, { kind = "index", scale = 100 }, { kind = "return" }]
"""


@pytest.fixture(scope="module")
def source_of(tmp_path_factory):
    curve = tmp_path_factory.mktemp("economy") / "curve.csv"
    pd.DataFrame({"maturity": MATURITIES, "spot": SPOTS}).to_csv(curve, index=False)

    def source(keys="", other_drivers=()):
        drivers = {
            name: {"base": base, "distribution": "lognormal" if base else "normal", "deviation": base / 8 or 0.005}
            for name, base in (BASE | dict.fromkeys(other_drivers, 1.0)).items()
        }
        economy = tomllib.loads(ECONOMY) | {"curve": str(curve)} | tomllib.loads(keys)
        model = {"name": "external", "exchange": "requests", "risk_drivers": drivers, "economy": economy}
        return prepare(Job(model=model, method={"budget": 100_000})).problem.valuer.software.economy

    return source


def written(source, count=3, stress=MOVES, piece=None):
    writer, inputs = ScenarioWriter(source.layout, source.economy), np.array([list(stress.values())])
    ids, addresses, piece = [f"ab-{n + 1}" for n in range(count)], 7 + (np.arange(count) << POINT_SHIFT), piece or count
    pieces = [slice(first, first + piece) for first in range(0, count, piece)]
    lines = [writer.lines(source.table(inputs, addresses[own]), ids[own], own.start + 1) for own in pieces]
    return b"".join([writer.header(), *lines])


def rows(data, separator=","):
    return list(csv.reader(io.StringIO(data.decode()), delimiter=separator))


def series(data, layout):
    """{name: (simulation, time)}"""
    frame = pd.read_csv(io.BytesIO(data))
    if layout == "long":
        return {name: frame[name].to_numpy().reshape(frame["id"].nunique(), -1) for name in frame.columns[2:]}
    if layout == "wide":
        return {name: own.iloc[:, 2:].to_numpy() for name, own in frame.groupby("variable")}
    names = {("VALN", "DEF", 0): "deflator", ("EQUITY", "RET_IDX", 0): "equity"}
    names |= {("ZCB", "PRICE", term): f"zcb_{term}" for term in (1, 10)}
    return {names[key]: own.iloc[:, 6:].to_numpy() for key, own in frame.groupby(["CLASS", "MEASURE", "TERM"])}


def price(years, stress):
    shift = stress["level"] + stress["slope"] * np.interp(years, [1, 20], [-1, 1])
    return (1 + SPOTS[years - 1]) ** -years * np.exp(-shift * years)


def put(value, strike_value, variance):
    d = (np.log(value / strike_value) + variance / 2) / np.sqrt(variance)
    return strike_value * norm.cdf(np.sqrt(variance) - d) - value * norm.cdf(-d)


def variances(years, term, stress):
    """Of the logs of the fund and of a bond, `years` from now, under that time's forward measure."""
    rate, fund = RATE_VOLATILITY * stress["rate_vol"], stress["equity_vol"]

    def of_bond(left):
        return rate * (1 - np.exp(-SPEED * left)) / SPEED

    return (
        quad(lambda left: fund**2 + 2 * CORRELATION * fund * of_bond(left) + of_bond(left) ** 2, 0, years)[0],
        quad(lambda left: (of_bond(left + term) - of_bond(left)) ** 2, 0, years)[0],
    )


@pytest.mark.parametrize("steps", [1, 12])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_gives_closed_forms_exactly_under_every_stress(source_of, layout, steps):
    """The logs are linear in the normals, so the paths of no normal and of each unit normal give their whole law."""
    source = source_of(f"{LAYOUTS[layout]}steps_per_year = {steps}\ndigits = 15")
    writer, count = ScenarioWriter(source.layout, source.economy), source.economy.dimension + 1
    for stress in STRESSES:
        market = source.bindings.stress({name: np.array([value]) for name, value in stress.items()})
        table = source.economy.under(market).table(np.eye(count - 1, count, 1))
        found = series(writer.header() + writer.lines(table, [f"ab-{n}" for n in range(count)], 1), layout)
        assert found["equity"][:, 0] == pytest.approx(stress["equity"])
        assert found["zcb_10"][:, 0] == pytest.approx(price(10, stress))

        def mean(values):
            return values[0] * np.exp((np.log(values[1:] / values[0]) ** 2).sum() / 2)

        for years in (1, 4):
            deflator, fund, bond = (found[name][:, years * steps] for name in ("deflator", "equity", "zcb_10"))
            assert mean(deflator) == pytest.approx(price(years, stress), rel=1e-10)
            values = stress["equity"], price(years + 10, stress)
            for asset, value, variance in zip((fund, bond), values, variances(years, 10, stress), strict=True):
                assert mean(deflator * asset) == pytest.approx(value, rel=1e-10)
                option = put(mean(deflator * asset), 0.8 * mean(deflator), (np.log(asset[1:] / asset[0]) ** 2).sum())
                assert option == pytest.approx(put(value, 0.8 * price(years, stress), variance), rel=1e-8)


@pytest.mark.parametrize(
    ("layout", "steps"), [("long", 1), ("prophet", 1), pytest.param("wide", 12, marks=pytest.mark.long)]
)
def test_the_mean_payoffs_in_a_file_of_sobol_points_are_the_prices(source_of, layout, steps):
    source, count = source_of(f"{LAYOUTS[layout]}steps_per_year = {steps}"), 2048
    for stress in STRESSES:
        found = series(written(source, count, stress), layout)
        deflator, fund, bond = (found[name][:, -1] for name in ("deflator", "equity", "zcb_10"))
        of_fund, of_bond = variances(4, 10, stress)
        strike = price(14, stress) / price(4, stress)
        for payoff, expected in [
            (1, price(4, stress)),
            (fund, stress["equity"]),
            (bond, price(14, stress)),
            (np.maximum(1 - fund, 0), put(stress["equity"], price(4, stress), of_fund)),
            (np.maximum(strike - bond, 0), put(price(14, stress), price(14, stress), of_bond)),
        ]:
            # One standard error of independent paths, which is many for Sobol points.
            assert abs((deflator * payoff).mean() - expected) < (deflator * payoff).std() / np.sqrt(count)


def test_the_layouts_have_their_documented_keys(source_of):
    long, wide, prophet = (rows(written(source_of(keys), piece=2)) for keys in LAYOUTS.values())
    assert long[0] == ["id", "time", "deflator", "zcb_1", "zcb_10", "equity"]
    assert [row[:2] for row in long[1:]] == [[f"ab-{n}", str(time)] for n in (1, 2, 3) for time in range(5)]
    assert wide[0] == ["id", "variable", "0", "1", "2", "3", "4"]
    assert wide[8] == ["ab-2", "equity", *(row[5] for row in long[6:11])]
    assert ",".join(prophet[0]) == "!6,SIMULATION,ECONOMY,CLASS,MEASURE,TERM,202612,202712,202812,202912,203012"
    assert [",".join(row[:6]) for row in prophet[9:]] == [
        "*,3,EUR,VALN,DEF,0",
        "*,3,EUR,ZCB,PRICE,1",
        "*,3,EUR,ZCB,PRICE,10",
        "*,3,EUR,EQUITY,RET_IDX,0",
    ]
    assert [row[6:] for row in prophet[1:]] == [row[2:] for row in wide[1:]]


def test_each_kind_of_variable_agrees_with_the_prices(source_of):
    found = series(written(source_of(EVERY_KIND)), "long")
    assert found["cash"] * found["deflator"] == pytest.approx(1)
    assert found["cash"][:, 1:] / found["cash"][:, :-1] == pytest.approx(1 + found["spot_1"][:, :-1] / 100)
    assert (1 + found["spot_10"] / 100) ** -10 == pytest.approx(found["zcb_10"])
    assert np.exp(-10 * found["continuous_spot_10"]) == pytest.approx(found["zcb_10"])
    assert found["continuous_spot_0.5"][:, 0] == pytest.approx(-np.log(price(1, MOVES)))
    assert found["equity"][:, 0] == pytest.approx(70)
    assert 100 * np.cumprod(1 + found["equity_return"], axis=1) == pytest.approx(found["equity"])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("steps_per_year = 12", ["0", "0.08333333333", "0.1666666667"]),
        ('steps_per_year = 4\ntime = "steps"', ["0", "1", "2"]),
        ('time = "YYYY"\nstart = 202612', ["2026", "2027", "2028"]),
        ('steps_per_year = 4\ntime = "YYYYMM"\nstart = "2026-09-30"', ["202609", "202612", "202703"]),
        ('steps_per_year = 12\ntime = "YYYY-MM-DD"\nstart = 2027-12-31', ["2027-12-31", "2028-01-31", "2028-02-29"]),
    ],
)
def test_times(source_of, keys, expected):
    assert [row[1] for row in rows(written(source_of(keys)))[1:4]] == expected
    assert rows(written(source_of(LAYOUTS["wide"] + keys)))[0][2:5] == expected


def test_prophets_marker_counts_the_columns_that_are_given(source_of):
    columns = 'columns = [{ heading = "A", holds = "name" }, { heading = "SIM", holds = "simulation" }, '
    names = 'variables = [{ kind = "zcb", name = ["P", "{term}"] }, { kind = "index", name = ["{FUND}", 0] }]'
    found = rows(written(source_of(f'{PROPHET}{columns}{{ heading = "B", holds = "name" }}]\n{names}')))
    assert [",".join(row[:4]) for row in found[:5]] == ["!4,A,SIM,B", "*,P,1,1", "*,P,1,10", "*,EQUITY,1,0", "*,P,2,1"]
    assert rows(written(source_of(PROPHET + 'currency = "GBP"')))[1][2] == "GBP"


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("tab", ",")])
@pytest.mark.parametrize(("layout", "key"), [("long", "time"), ("wide", "name")])
def test_text_and_numbers_arrive_unchanged_in_any_dialect(source_of, layout, key, separator, decimal):
    name, common = 'ESG.Zürich(Govt, "0.5"; 5%s %% {x})', f'layout = "{layout}"\nsteps_per_year = 2\n'
    source = source_of(
        f"""{common}separator = "{separator}"\ndecimal = "{decimal}"\nline_end = "crlf"
        columns = [{{ heading = "1.5%d", text = '{name}' }}, {{ heading = "a,b;c", holds = "id" }},
            {{ heading = "k", holds = "{key}" }}]
        variables = [{{ kind = "index", name = '{name}' }}]"""
    )
    writer, cells = ScenarioWriter(source.layout, source.economy), separator.replace("tab", "\t")
    table = source.table(np.array([list(MOVES.values())]), np.array([7]))
    data = writer.header() + writer.lines(table, [name], 1)
    frame = pd.read_csv(io.BytesIO(data), sep=cells, decimal=decimal)
    assert data.count(b"\r\n") == data.count(b"\n") == len(frame) + 1
    assert {*frame["1.5%d"], *frame["a,b;c"]} == {name}
    if layout == "long":
        assert frame["k"].tolist() == table.times.tolist()
    else:
        assert (frame["k"].tolist(), frame.columns[4]) == ([name], f"0{decimal}5")
    values = frame[name] if layout == "long" else frame.iloc[0, 3:]
    assert values.tolist() == pytest.approx(table.index("equity")[:, 0], rel=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_bytes_do_not_depend_on_the_pieces(source_of, layout):
    source = source_of(f"{LAYOUTS[layout]}{EVERY_KIND}digits = 17")
    assert written(source, 37) == written(source, 37, piece=1) == written(source, 37, piece=16)


@pytest.mark.parametrize("keys", ["years = 1", f"{EVERY_KIND}digits = 5", 'steps_per_year = 12\nline_end = "crlf"'])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_size_is_known_beforehand(source_of, layout, keys):
    source = source_of(LAYOUTS[layout] + keys)
    data = written(source, 120, MOVES | {"equity": 2 / 3})
    assert ScenarioWriter(source.layout, source.economy).size(120, 5) == pytest.approx(len(data), rel=0.03)


@pytest.mark.parametrize("index", [np.nan, np.inf])
def test_a_number_that_is_not_finite_is_never_written(source_of, index):
    source = source_of()
    economy = source.economy.under(MarketStress(indices={"equity": np.array([1, index])}))
    with pytest.raises(InputError, match='"equity" is not a finite number at time 0 of simulation b'):
        ScenarioWriter(source.layout, economy).lines(economy.table(np.zeros((economy.dimension, 2))), ["a", "b"], 1)


def test_the_manuals_recipes_work(source_of):
    page = (Path(__file__).parents[2] / "docs" / "scenario-layouts.md").read_text("utf-8")
    recipes = re.findall("```toml\n(.*?)```", page, re.DOTALL)
    _, per_cent, moodys, prophet, german = (written(source_of(recipe)).decode() for recipe in recipes)
    assert per_cent.startswith("id,time,deflator,spot_1,spot_5,spot_10,spot_20,equity\n")
    assert (
        'Trial,Timestep,ESG.Economies.EUR.CashTotalReturnIndex,"ESG.Economies.EUR.NominalZCBP(Govt, 1, 3)",' in moodys
    )
    assert prophet.startswith("!5,SIM,CURRENCY,") and "\n*,2,GBP,EQUITY_TRI,0,70," in prophet
    assert ";0,7\r\n" in german


def test_the_keys_survive_a_store():
    keys = f'layout = "prophet"\nstart = 2026-12-31\n{EVERY_KIND}columns = [{{ heading = "A", text = "" }}]'
    layout = ScenarioLayout(**tomllib.loads(keys))
    assert ScenarioLayout(**json.loads(json.dumps(layout.model_dump(exclude_defaults=True), sort_keys=True))) == layout


def columns(*held):
    return "columns = [" + ", ".join(f'{{ heading = "{one}", holds = "{one}" }}' for one in held) + "]"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("funds = { equity = 0.2, Time = 0.1 }", 'two columns would have the heading "Time"'),
        ("funds = { equity = 0.2, deflator = 0.1 }", 'two would have the name "deflator"'),
        ('layout = "wide"\nfunds = { equity = 0.2, zcb_1 = 0.1 }', 'two would have the name "zcb_1"'),
        ('funds = { equity = 0.2, "=1+1" = 0.1 }', "funds: a spreadsheet would run '=1+1'"),
        ('variables = [{ kind = "cash", name = "a\\u0000" }]', "cannot be printed"),
        ('variables = [{ kind = "cash", name = " " }]', "an empty name"),
        (f'variables = [{{ kind = "cash", name = "{"a" * 201}" }}]', "over 200 characters"),
        ('variables = [{ kind = "zcb", name = "bond" }]', "with {term} or {fund} in it"),
        ('variables = [{ kind = "index", fund = "gold" }]', 'no fund "gold". Name one of: equity'),
        ('variables = [{ kind = "inflation" }]', "continuous_spot"),
        ('variables = [{ kind = "cash", terms = [1] }]', "has no term"),
        ('variables = [{ kind = "zcb", name = "{fund}" }]', "has no fund"),
        ('variables = [{ kind = "cash", name = ["a", "b"] }]', "one text"),
        (PROPHET + 'variables = [{ kind = "cash", name = "a" }]', "a list of 3 texts"),
        ('variables = [{ kind = "spot", terms = [57] }]', "ends at 60 years, and 61 are needed"),
        ('variables = [{ kind = "spot" }]\nterms = []', "needs `terms`"),
        ('variables = [{ kind = "cash" }]\nterms = [5]', "none of the `variables` uses them"),
        ("terms = [1, 5, 1.0]", "the term 1 is there twice"),
        ("terms = [0]", "terms"),
        ('layout = "prophet"', "start: missing"),
        ('start = "2026-12"', "start: the times are in years"),
        ('layout = "prophet"\nstart = "2026-13"', "expected a month"),
        ('layout = "prophet"\nstart = 2027-01-01', "or its last day"),
        (PROPHET + "steps_per_year = 52", "steps of whole months"),
        (PROPHET + 'steps_per_year = 2\ntime = "YYYY"', "the same date"),
        (PROPHET + 'currency = "@A1"', "currency: a spreadsheet would run"),
        (PROPHET + 'columns = [{ heading = "!3", text = "*" }]', "writes the marker"),
        ('currency = "GBP"', 'it is for layout = "prophet"'),
        ('decimal = ","', "cannot also part the cells"),
        (columns("time"), "which simulation"),
        (columns("id"), 'holds = "time"'),
        (columns("id", "time", "name"), "each name as a heading"),
        (columns("id", "time", "id"), 'the heading "id"'),
        (LAYOUTS["wide"] + columns("id"), 'holds = "name"'),
        (LAYOUTS["wide"] + columns("id", "name", "time"), "each time as a heading"),
        ('columns = [{ heading = "A" }]', "give either `holds`"),
        ('columns = [{ heading = "A", text = " -1+A1" }]', "columns: a spreadsheet would run"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(source_of, keys, message):
    with pytest.raises(InputError) as raised:
        source_of(keys)
    assert message in str(raised.value)


def test_a_driver_cannot_take_the_heading_of_the_simulations_number(source_of):
    with pytest.raises(InputError, match="Give the driver another name"):
        source_of(other_drivers=["simulation"])
