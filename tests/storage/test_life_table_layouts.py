"""One known table in many layouts: each gives its numbers, at once or after the advice in its errors is taken."""

import functools

import numpy as np
import pytest
from saved_tables import Percent, following, indexed, saved

from scrflow.storage.readers.life_table_file import MortalityFile, read_life_table
from scrflow.tasks.errors import InputError

AGES = list(range(60, 102))
B, C = 1e-5, 0.105  # Gompertz's force, B exp(C age)
MU = B * np.exp(C * np.array(AGES))
Q = -np.expm1(-MU * np.expm1(C) / C)
OTHER = Q / 2


def survivors(qx):
    return np.cumprod([1e5, *(1 - qx[:-1])])


def table(headings, *columns):
    full = [
        [column] * len(AGES) if isinstance(column, str | int) else np.array(column, object).tolist()
        for column in columns
    ]
    return [headings.split("|"), *map(list, zip(*full, strict=True))]


def stacked(heading, **tables):
    return [[heading, "age", "qx"], *(row for name, qx in tables.items() for row in table("", name, AGES, qx)[1:])]


def xtbml(*tables, content="Insured Lives Mortality", name="T"):
    """Each table is its axes as (name, first, last), and its rates."""
    xml = f"<XTbML><ContentClassification><ContentType>{content}</ContentType>"
    xml += f"<TableName>{name}</TableName></ContentClassification>"
    for axes, rates in tables:
        axis = '<AxisDef id="{}"><MinScaleValue>{}</MinScaleValue><MaxScaleValue>{}</MaxScaleValue></AxisDef>'
        xml += f"<Table><MetaData>{''.join(axis.format(*a) for a in [('Age', 60, 101), *axes])}</MetaData><Values>"
        for age, rate in zip(AGES, rates, strict=True):
            inner = "".join(f'<Y t="{t}">{q}</Y>' for t, q in (rate if isinstance(rate, dict) else {age: rate}).items())
            xml += f'<Axis t="{age}"><Axis>{inner}</Axis></Axis>\n' if isinstance(rate, dict) else f"{inner}\n"
        xml += "</Values></Table>"
    return f"{xml}</XTbML>".encode()


def soa_csv(*tables, content="Insured Lives Mortality"):
    rows = [["Table Name:", "Example"], ["Content Type:", content], ["Comments:", "Loaded by 10%, by age"]]
    for number, (durations, *columns) in enumerate(tables, 1):
        axes = ["Age", "Duration"] if len(columns) > 1 else ["Age"]
        rows += [[], ["Table # ", number], ["Scaling Factor:", 0], ["Row, Column (if applicable)->id:", *axes], []]
        rows += table(f"Row\\Column|{durations}", AGES, *columns)
    return rows


def read(data, sex=None, **options):
    data = data if isinstance(data, bytes) else saved(data)
    return read_life_table("t", data, MortalityFile(file="t", **options), sex)[0]


def assert_known(found, qx=Q):
    assert found.first_age == 60
    np.testing.assert_allclose(found.qx[:41], qx[:41], rtol=1e-9)


PLAIN = table("age|qx", AGES, Q)
UNAMBIGUOUS = {
    "pandas": indexed(table("Alter|rate", AGES, Q)),
    "R, saved twice": indexed(indexed(table("Alter|qx", AGES, Q), "X", 1), "", 1),
    "R's write.table": ('"age" "qx"\n' + "".join(f'"{i + 1}" {a} {Q[i]}\n' for i, a in enumerate(AGES))).encode(),
    "age last": table("qx|leeftijd", Q, AGES),
    "age twice": table("x|qx|x", AGES, Q, AGES),
    "remarks": table("age|rate|remarks", AGES, Q, ["", "smoothed"] * 21),
    "x to x+1": table("Nr|Alter|Sterbewahrscheinlichkeit vom Alter x bis x+1", range(1, 43), AGES, Q),
    "unnamed remarks": table("age|qx|", AGES, Q, ["", "smoothed"] * 21),
    "premiums": table("age|qx|premium", AGES, Q, 1100 * Q),
    "other functions": table("Age|mx|qx|lx|Lx|ex|weight|se", AGES, MU, Q, survivors(Q), survivors(Q), 9, 1, Q / 3),
    "Destatis": [
        ["Sterbetafel 2020/2022"],
        *table("Vollendetes Alter|Sterbewahrscheinlichkeit [q(x)]", [f"{age} Jahre" for age in AGES], Q),
        ["__________"],
        ["© Statistisches Bundesamt, 2024"],
    ],
    "years of age": table(
        "Age (years)|Probability of dying", [f"{a}-{a + 1}" for a in AGES[:-1]] + ["101 and over"], Q
    ),
    "summary": [*PLAIN, [], ["Mean", 0.1], ["Source: the office", ""]],
    "interest in title": [["Tariff at 2% interest"], *PLAIN],
    "unit of something else": [["Premiums per 1000, interest in %"], *PLAIN],
    "loading in heading": table("age|qx (120% of standard)", AGES, Q),
    "unit in title": [["Rates in %"], *table("age|qx", AGES, 100 * Q)],
    "row of units": [["Alter", "qx"], ["Jahre", "‰"], *table("", AGES, 1000 * Q)[1:]],
    "per 100,000": table("Âge|Quotient pour 100 000", AGES, 1e5 * Q),
    "px": table("age|px", AGES, 1 - Q),
    "generation": table("year|age|qx", [1960 + age for age in AGES], AGES, Q),
    "starts late": [["age", "qx"], [58, ""], [59, "-"], *PLAIN[1:]],
    "SOA": soa_csv(("1", Q)),
    "ultimate": xtbml(([("Duration", 3, 3)], Q)),
    "XTbML of survivors": xtbml(([], survivors(Q)), content="Life Table"),
}
BY_SEX = {
    "qy": table("Alter|qx|qy", AGES, Q, OTHER),
    "ly": table("x|ly|lx", AGES, survivors(OTHER), survivors(Q)),
    "qx and ly": table("x|qx|ly", AGES, Q, survivors(OTHER)),
    "q(y)": table("x|q(x)|y|q(y)", AGES, Q, AGES, OTHER),
    "words": table("Edad|Total|Mujeres|Hombres", AGES, 0.7 * Q, OTHER, Q),
    "letters": table("age|qx_H|qx_F", AGES, Q, OTHER),
    "rows": stacked("Geschlecht", weiblich=OTHER, männlich=Q),
    "lower row": [["Alter", "qx", ""], *table("|Männer|Frauen", AGES, Q, OTHER)],
    "ONS": [["Males", "", "", "", "Females"], *table("age|mx|qx||age|mx|qx", AGES, MU, Q, "", AGES, MU / 2, OTHER)],
}
ASKING = {
    "qy": (BY_SEX["qy"], {"column": "qx"}),
    "rival in another language": (table("age|qx|naiset", AGES, OTHER, Q), {"column": "naiset"}),
    "rival in another form": (table("age|lx|naiset", AGES, survivors(OTHER), Q), {"column": "naiset"}),
    "rival year": (table("age|qx|2021", AGES, OTHER, Q), {"column": "2021"}),
    "rival basis": (table("age|lx|loaded", AGES, survivors(OTHER), survivors(Q)), {"column": "loaded"}),
    "headings that are letters": (table("age|C|B", AGES, Q, OTHER), {"column": "column B"}),
    "two rows": ([["Alter", "Basis", ""], *table("|Aggregat|Raucher", AGES, Q, OTHER)], {"column": "Aggregat"}),
    "pandas' two levels": (
        [["", "qx", "qx"], ["", "old", "new"], ["age", "", ""], *table("", AGES, OTHER, Q)[1:]],
        {"column": "new"},
    ),
    "unknown age": (indexed(table("Yaş|qx", AGES, Q), "X", 1), {"age_column": "Yaş"}),
    "two ages": (table("age|attained age|qx", [a - 2 for a in AGES], AGES, Q), {"age_column": "attained age"}),
    "span": (stacked("Jahr", **{"2019-2021": OTHER, "2020-2022": Q}), {"year": "2020-2022"}),
    "bases in rows": (stacked("Basis 1", loaded=OTHER, best=Q), {"where": {"Basis 1": "best"}}),
    "mx": (table("Age|Central death rate", AGES, -np.log1p(-Q)), {"holds": "mx"}),
    "mx by title": ([["Land, Death rates (period 1x1)"], *table("Age|Total", AGES, -np.log1p(-Q))], {"holds": "mx"}),
    "Sterberate": (table("Alter|Sterberate", AGES, Q), {"holds": "qx"}),
    "force": (table("x|μx", AGES, MU), {"holds": "mux"}),
    "per 100,000": (table("age|qx", AGES, 1e5 * Q), {"unit": "per-100000"}),
    "footer": ([*PLAIN, ["END"]], {"last_row": 43}),
    "select, in XTbML": (xtbml(([("Duration", 1, 1)], OTHER), ([("Duration", 2, 2)], Q)), {"table": 2}),
    "select, in CSV": (soa_csv(("1|2", OTHER, OTHER), ("1", Q)), {"table": 2}),
    "years, in XTbML": (
        xtbml(([("Year", 2020, 2021)], [{2020: a, 2021: b} for a, b in zip(OTHER, Q, strict=True)])),
        {"year": "2021"},
    ),
}
REFUSED = {
    "lapses": (table("age|Stornoquote", AGES, Q), "neither qx nor lx, by its heading"),
    "lapses by title": ([["Lapse rates"], *PLAIN], "by its title"),
    "incidence": (table("age|ix", AGES, Q), "neither qx nor lx, by its heading"),
    "monthly rates": (table("age|Monthly qx", AGES, Q / 12), "may not hold yearly rates"),
    "rates per month": (table("age|mortality per month", AGES, Q / 12), "may not hold yearly rates"),
    "five-year rates": (table("age|5qx", AGES, Q), "may not hold yearly rates"),
    "level rates": (table("age|rate", AGES, 0.03 + 0 * Q), "does not rise"),
    "factors": (table("age|value", AGES, np.linspace(1.1, 1.3, 42)), "does not rise"),
    "named factors": (table("age|Selection factor", AGES, Q), "neither qx nor lx"),
    "improvements": (table("age|qx improvement", AGES, 0.015 + 0 * Q), "neither qx nor lx"),
    "expectations": (table("age|restliv", AGES, np.linspace(22.5, 2, 42)), "expectation of life"),
    "experience": (table("age|insured|deaths", AGES, survivors(OTHER), 7), "`column`"),
    "later age": (table("x|qx+2", AGES, Q), "later age"),
    "persistency": (xtbml(([], Q), content="Premium Persistency"), "Premium Persistency"),
    "factors under mortality": (xtbml(([], Q), name="Adjustment Factors"), "by its name"),
    "lapses in CSV": (soa_csv(("1", Q), content="Termination Voluntary"), "Termination Voluntary"),
    "select alone": (soa_csv(("1|2", OTHER, Q)), "by Age and Duration.*Use a table by age alone"),
    "months": (table("age|qx", [f"{age} months" for age in AGES], Q), "60 months"),
}


@pytest.mark.parametrize("name", UNAMBIGUOUS)
def test_an_unambiguous_layout_needs_no_key(name):
    assert_known(read(UNAMBIGUOUS[name]))


@pytest.mark.parametrize("name", BY_SEX)
def test_each_sex_gets_its_own_rates_and_nobody_gets_them_unasked(name):
    assert_known(read(BY_SEX[name], "male"))
    assert_known(read(BY_SEX[name], "female"), OTHER)
    with pytest.raises(InputError, match=r"`(column|where)`"):
        read(BY_SEX[name])


@pytest.mark.parametrize("name", ASKING)
def test_the_advice_leads_to_the_known_table(name):
    data, answers = ASKING[name]
    assert_known(following(functools.partial(read, data), answers))


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_mortality_by_age_is_refused(name):
    with pytest.raises(InputError, match=REFUSED[name][1]):
        read(REFUSED[name][0])


def test_an_empty_column_for_women_does_not_give_them_the_mens_rates():
    with pytest.raises(InputError, match=r'"qy".*empty'):
        read(table("x|qx|qy", AGES, Q, ""), "female")


def test_m_is_not_a_man_beside_h():
    with pytest.raises(InputError, match="`column`"):
        read(table("edad|H|M", AGES, Q, OTHER), "male")


def test_a_generation_starts_after_its_zeros():
    for known in (survivors(Q), Q):
        rows = [["Age", 1960, 1961], [58, 0, 0], [59, 0, known[0]], *table("", AGES, known, 0.9 * known)[1:]]
        assert_known(read(rows, year=1960))


def test_tables_side_by_side_keep_their_own_ages():
    rows = table("age|qx old|age|qx new", [age - 5 for age in AGES], OTHER, AGES, Q)
    assert_known(read([*rows, [97, 0.5]], column="qx new"))


@pytest.mark.parametrize("form", ["csv", "xlsx", "ods", "xls"])
@pytest.mark.parametrize("options", [{}, {"unit": "per-cent"}])
def test_a_cell_in_per_cent_is_scaled_once(form, options):
    assert_known(read(saved(table("age|qx (%)", AGES, list(map(Percent, Q))), form), **options))
