import numpy as np
import pytest

from scrflow.storage.readers.life_table_file import MortalityFile, read_life_table
from scrflow.storage.readers.policy_file import PolicyFile, read_policies
from scrflow.tasks.actuarial.life_table import LifeTable, makeham_table
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.portfolio.policies import Policies

AGES = range(50, 101)
QX = makeham_table("male").qx[50:101]
HEADER = "type,age,sex,term\n"


def policies(text, tables=None, group_by=None, **options):
    return read_policies("p.csv", text.encode(), PolicyFile(file="p.csv", **options), tables, group_by)


def life_table(text, **options):
    return read_life_table("t.csv", text.encode(), MortalityFile(file="t.csv", **options))[0]


def rows(form, values=QX):
    return "".join(form.format(age, value) + "\n" for age, value in zip(AGES, values.tolist(), strict=True))


def xtbml(*axes):
    rates = rows('<Y t="{}">{}</Y>')
    tables = "".join(
        f"<Table><MetaData>{axis}</MetaData><Values><Axis>\n{rates}</Axis></Values></Table>" for axis in axes
    )
    return f'<?xml version="1.0" encoding="utf-8"?>\n<XTbML>{tables}</XTbML>'


def test_usual_spellings_need_no_mapping_and_the_echo_gives_totals_and_defaults():
    found, echo = policies(
        "Type;AGE;Gender;Term;Count\nUnit Linked;60;M;10,5;2\nannuity;70;Frau;;1\nTERM;50;f;life;0\n"
    )
    assert [found.type.tolist(), found.sex.tolist(), found.term.tolist()] == [
        [0, 2, 1],
        [0, 1, 1],
        [10.5, np.inf, np.inf],
    ]
    assert "unit-linked: 2 contracts, funds 200.00, guarantees 200.00." in echo
    assert "Not from the file: fund = 100, guarantee = 100." in echo


def test_own_names_codes_and_constants_survive_the_store():
    found, _ = policies(
        "!,NO,ENTRY,SEX,YEARS,MONTHS,SA,Région\n*,007,40,0,20,30,5000,Île\n*,7,50,1,9999,0,10,Nord\n",
        group_by="region",
        columns={"id": "no", "age": "entry", "term": "years", "elapsed_months": "months", "fund": "sa"},
        codes={"sex": {"0": "male", "1": "F"}, "term": {"9999": "life"}},
        constants={"type": "term"},
        round_ages="down",
    )
    found = Policies.from_arrays(found.to_arrays())
    assert [found.age.tolist(), found.term.tolist(), found.fund.tolist()] == [[42, 50], [17.5, np.inf], [5000, 10]]
    assert (found.groups("policy").names, found.groups("region").names) == (("007", "7"), ("Île", "Nord"))


def test_mistakes_are_reported_together():
    with pytest.raises(InputError) as caught:
        policies("id,type,age,sex,term,fund\na,term,sixty,M,5,1\nb,bond,130,M,5,\na,term,60.5,X,9999,-1\n")
    places = [(2, "age"), (3, "type"), (3, "age"), (3, "fund"), *((4, c) for c in ("id", "age", "sex", "term", "fund"))]
    assert sorted(line.split(":")[0] for line in str(caught.value).splitlines()) == sorted(
        f'p.csv, row {row}, column "{column}"' for row, column in places
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,sex\n60,M\n", {}, "`constants.type`"),
        ("type,age,sex\nterm,60,M\n", {}, "`columns.term`"),
        ("type,age,sex,term,garantie\nul,60,M,5,7\n", {}, '"garantie".*`columns.guarantee`'),
        (HEADER + "term,60,H,5\nterm,60,M,5\n", {"codes": {"sex": {"H": "male"}}}, 'row 3, column "sex"'),
        (HEADER + "ul,60,M,life\n", {}, "a maturity"),
        (HEADER + "term,60,M,0\n", {}, "at least a month"),
        (HEADER + "term,60,M,5\n", {"constants": {"fund": "lots"}}, "constants.fund"),
        (HEADER + "term,60,M,5\n", {"group_by": "region"}, "`group_by`"),
        (HEADER + "term,40,M,5\n", {"tables": [LifeTable("t", 50, QX)] * 2}, "row 2.*ages 50 to 100"),
        (HEADER + "annuity,60,M,\n", {"tables": [LifeTable("t", 50, QX[:20])] * 2}, "row 2.*ends within"),
    ],
)
def test_policies_in_doubt_are_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        policies(text, **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,qx\n" + rows("{},{}"), {}),
        ("age,lx\n" + rows("{},{}", np.cumprod([1e5, *(1 - QX[:-1])])) + "101,0\n", {}),
        ("Tavole\nEtà;Probabilità di morte (per mille)\n" + rows("{};{}", 1000 * QX).replace(".", ","), {}),
        ("age,qx\n" + rows("{},{}", 1000 * QX), {}),
        ("age,q (%)\n" + rows("{},{}%", 100 * QX), {}),
        ("age,q (%)\n" + rows("{},{}", 100 * QX), {}),
        (
            "Land, Life tables\n\n Year Age mx qx lx Lx\n"
            + rows(" 2015 {} 1 0.5 1 1")
            + rows(" 2016 {} 1 {} 1 1").replace(" 100 ", " 100+ "),
            {"year": 2016},
        ),
        (",Old,,New,\nAlter,Men,Women,Men,Women\n" + rows("{},0.5,0.5,0.5,{}"), {"column": "New / Women"}),
        ("sex,age,qx\n" + rows("F,{},0.5") + rows("M,{},{}"), {"where": {"sex": "m"}}),
        (xtbml('<AxisDef id="Age"/>'), {}),
        (xtbml('<AxisDef id="Age"/><AxisDef id="Duration"/>', '<AxisDef id="Age"/>'), {"table": 2}),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_layouts_give_the_same_life_table(text, options):
    table = LifeTable.from_arrays(life_table(text, **options).to_arrays())
    assert (table.first_age, table.last_age) == (50, 100)
    np.testing.assert_allclose(table.qx[:-1], QX[:-1], rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,age,qx\n" + rows("2015,{},{}") + rows("2016,{},{}"), '`year` to one of "2015", "2016"'),
        ("age,men,women\n" + rows("{},0.1,{}"), '`column` to\n  "B" for "men"\n  "C" for "women"'),
        ("age,qx\n60,0.01\n62,0.01\n", "row 3.*every age"),
        ("age,qx\n60,0.01\n60,0.01\n", "row 3.*each age once"),
        ("age,qx\n60,0.01\n61,\n62,0.01\n", "row 3.*empty"),
        ("age,qx\n50,0.2\n51,0.22\n", "`unit`"),
        ("age,qx per mille\n" + rows("{},{}"), "`unit`"),
        ("age,ex\n" + rows("{},{}", 1 - QX), "neither qx nor lx"),
        ("age,lx\n60,100\n61,101\n", "row 3.*no more survivors"),
        (xtbml("", ""), "`table`"),
        (xtbml('<AxisDef id="Age"/><AxisDef id="Duration"/>'), "by Age and Duration"),
        (xtbml("").replace('t="51">', 't="51">x'), 'row 4, column "qx"'),
        (xtbml("")[:-3], "not well-formed"),
    ],
    ids=lambda value: value[:25],
)
def test_life_tables_in_doubt_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        life_table(text)
