"""One known table, saved in random combinations of layouts, gives its own numbers or a refusal: never others."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_tables import BOOK_FORMS, TEXT_FORMS, Percent, cells_of, indexed, saved, workbook

from scrflow.storage.readers.curves import read_curve
from scrflow.storage.readers.life_table_file import read_life_table
from scrflow.storage.readers.policy_file import read_policies
from scrflow.storage.readers.samples import SampleFiles, ScenarioFile, read_fitting, read_scenarios
from scrflow.tasks.errors import InputError

EXAMPLES = 100
N = np.arange(1, 16)
INDEXES = [None, None, ("", 0), ("", 1), ("Unnamed: 0", 0), ("X", 1), ("index", 0)]
TITLES = ["Tariff at 2% interest", "Stand: 31.12.2024", "Loaded by 10 per cent", "Premiums per 1000"]
SUMMARIES = ["Mean", "Total", "Max", "Mittelwert", "Écart-type", "Keskiarvo", "99.5%"]


def dressed(random, columns, label=None):
    """The columns in any order, amid what people and programs add. `label` is the one that names a summary."""
    columns = {
        heading: [c.item() if isinstance(c, np.generic) else c for c in cells] for heading, cells in columns.items()
    }
    size = len(next(iter(columns.values())))
    if random.random() < 0.3:
        columns["Remarks"] = [random.choice(["", "checked", "see note"]) for _ in range(size)]
    headings = random.sample(list(columns), len(columns)) if random.random() < 0.4 else list(columns)
    rows = [headings, *map(list, zip(*(columns[heading] for heading in headings), strict=True))]
    if label and random.random() < 0.3:
        means = [float(np.mean(columns[h])) if isinstance(columns[h][0], float) else "" for h in headings]
        rows.append([random.choice(SUMMARIES) if h == label else mean for h, mean in zip(headings, means, strict=True)])
    if index := random.choice(INDEXES):
        rows = indexed(rows, *index)
    if random.random() < 0.3:
        rows = [[random.choice(TITLES)], *[[]] * random.randint(0, 1), *rows]
    if random.random() < 0.3:
        rows += [[], [random.choice(["Source: the office", "© 2024", "Erstellt am Montag"])]]
    form = random.choice([*TEXT_FORMS * 3, *BOOK_FORMS])
    if form in BOOK_FORMS and random.random() < 0.5:
        return workbook(form, Notes=cells_of([["About this file"], ["Version", 2]]), Data=cells_of(rows))
    return saved(rows, form)


def with_other_rows(random, columns, changed):
    """Perhaps below the rows for another time or basis, in which the column `changed` differs."""
    if random.random() < 0.85:
        return columns
    size = len(columns[changed])
    both = {heading: [*cells, *cells] for heading, cells in columns.items()}
    both[changed][:size] = [0.9 * cell for cell in columns[changed]]
    return both | {random.choice(["year", "Timestep", "basis", "Askel"]): [0] * size + [1] * size}


def life_table(random):
    ages = 59 + N
    qx = 1e-5 * np.exp(0.11 * ages)
    forms = {
        "qx": lambda q: q,
        "Sterbewahrscheinlichkeit": lambda q: q,
        "kuolemanvaara": lambda q: q,
        "qx (110% of standard)": lambda q: q,
        "qx (%)": random.choice([lambda q: 100 * q, lambda q: list(map(Percent, q))]),
        "q per 1000": lambda q: 1000 * q,
        "Quotient pour 100 000": lambda q: 1e5 * q,
        "lx": lambda q: np.cumprod([1e5, *(1 - q[:-1])]),
        "px": lambda q: 1 - q,
        "mx": lambda q: -np.log1p(-q),
        "Force of mortality": lambda q: -np.log1p(-q),
    }
    heading, age = random.choice(list(forms)), random.choice(["age", "x", "Alter", "Âge", "Age (years)", "Yaş"])
    columns = {age: random.choice([ages, ages, [f"{n} Jahre" for n in ages]])}
    if random.random() < 0.4:  # the wanted rates are then the rival's, and the known heading is the trap
        rival = random.choice(["qy", "Frauen", "women", "naiset", "2021", "loaded"])
        columns |= {heading: forms[heading](1.7 * qx), rival: qx}
        heading = rival
    else:
        columns[heading] = forms[heading](qx)
    data = dressed(random, with_other_rows(random, columns, heading), age)
    found = read_life_table("t", data, sex="female")[0]
    return [found.first_age, *found.qx[:14]], [60, *qx[:14]]


def curve(random):
    years = random.choice([N, 2 * N])
    spot = 0.03 - 0.01 / N
    factors = (1 + spot) ** -years
    forms = {
        "rate": spot,
        "EUR": spot,
        "Spot (%)": random.choice([100 * spot, list(map(Percent, spot))]),
        "Zins": 100 * spot,
        "Zero rate, continuous": np.log1p(spot),
        "Discount factor": factors,
        "Par yield": (1 - factors) / np.cumsum(factors),
        "Terminzins": np.append(1, factors[:-1]) / factors - 1,
    }
    maturities = {"maturity": years, "t": years, "Vade": years, "Monate": 12 * years, "Tenor": [f"{n}Y" for n in years]}
    heading, maturity = random.choice(list(forms)), random.choice(list(maturities))
    columns = {maturity: maturities[maturity], heading: forms[heading]}
    if random.random() < 0.2:
        columns["prior year"] = 0.8 * spot
    found = read_curve("c", dressed(random, with_other_rows(random, columns, heading), maturity))
    return [*found.maturities, *found.spot_rates], [*years, *spot]


def scenarios(random):
    equity, name = 1 + np.sin(N) / 5, random.choice(["scenario", "Trial", "Deneme"])
    columns = {name: random.choice([N, [f"S{n}" for n in N]]), "equity": equity}
    data = dressed(random, with_other_rows(random, columns, "equity"), name)
    return read_scenarios(ScenarioFile(file="w"), lambda _: data, ["equity"]).inputs[0], equity


def fitting(random):
    equity, order = 1 + np.sin(N) / 5, random.sample(range(len(N)), len(N))
    first, second = (random.choice(["scenario", "id", "Stress", "Deneme"]) for _ in range(2))
    files = {
        "in": dressed(random, {first: N, "equity": equity}, first),
        "out": dressed(random, {second: N[order], random.choice(["value", "BEL"]): 100 * equity[order]}, second),
    }
    found = read_fitting(SampleFiles(inputs="in", results="out"), files.get, random.choice([None, ["equity"]]))
    return [*found.inputs.ravel(), *found.values], [*equity, *100 * equity]


def policies(random):
    funds = 1000.5 * N
    columns = {"id": random.choice([N, [f"P-{n}" for n in N]]), "type": ["term"] * len(N), "age": 40 + N, "term": N}
    fund = random.choice(["fund", "Fund", "fund", "Sum assured", "Fondswert"])
    columns |= {random.choice(["sex", "Gender"]): ["F"] * len(N), fund: funds}
    found = read_policies("p", dressed(random, with_other_rows(random, columns, fund), "id"))[0]
    return [*found.age, *found.term, *found.fund * found.count], [*40 + N, *N, *funds]


@pytest.mark.parametrize("reader", [life_table, curve, scenarios, fitting, policies])
def test_the_same_numbers_or_a_refusal(reader):
    read = []

    @settings(max_examples=EXAMPLES, derandomize=True, database=None, deadline=None)
    @given(st.randoms(use_true_random=True))
    def check(random):
        try:
            found, known = reader(random)
        except InputError:
            return
        np.testing.assert_allclose(found, known, rtol=1e-9)
        read.append(reader)

    check()
    assert len(read) > EXAMPLES / 5, "refusing everything is no way to pass"
