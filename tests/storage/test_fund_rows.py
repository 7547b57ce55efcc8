"""Answers and fitting files with a row for each fund and each simulation."""

import itertools

import numpy as np
import pytest

from scrflow.pipeline import InputError, Job, run
from scrflow.storage.readers.samples import SampleFiles, read_valued
from scrflow.storage.readers.samples.answers import read_answers
from scrflow.storage.readers.samples.funds import Expected
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown

ITEMS = {"ASSETS": 1.0, "BEL": -1.0}
BOTH = AnswerLayout(ITEMS, "FUND", "SIM")
IDS, FUNDS = [f"r-1-{n}" for n in range(1, 7)], ("Annuity", "Life", "With Profits")
VALUES = np.random.default_rng(0).uniform(50, 150, (6, 3, 4, 2)).round(3)  # (id, fund, simulation, item)
MEANS = VALUES.mean(axis=2).transpose(0, 2, 1)
CLEAN = np.column_stack([(MEANS[:, 0] - MEANS[:, 1]).sum(axis=1), MEANS.reshape(6, -1)])


def rows():
    places = itertools.product(range(6), range(3), range(4))
    return [[IDS[i], FUNDS[f], s + 1, *VALUES[i, f, s]] for i, f, s in places]


def text(body, head="id,FUND,SIM,ASSETS,BEL"):
    return "".join(f"{line}\n" for line in [head, *(",".join(map(str, row)) for row in body)])


def read(content, layout=BOTH, **expected):
    content = content if isinstance(content, str) else text(content)
    expected = Expected(layout, **{"paths": np.full(6, 4)} | expected)
    return read_answers("a.csv", content.encode(), IDS, "r-", ["id", "x", "paths", "seed"], expected)


def totals(label, funds=slice(None)):
    return [[IDS[i], label, s + 1, *VALUES[i, funds, s].sum(axis=0).round(2)] for i in range(6) for s in range(4)]


def means(label):
    return [[IDS[i], FUNDS[f], label, *MEANS[i, :, f]] for i in range(6) for f in range(3)]


def changed(place, column, cell):
    body = rows()
    body[place][column] = cell
    return body


@pytest.mark.parametrize(
    "body",
    [
        rows(),
        [rows()[i] for i in np.random.default_rng(1).permutation(72)],
        [[i, f.upper().replace(" ", "") if s == 2 else f" {f}", f"0{s}.0", *v] for i, f, s, *v in rows()],
        rows() + rows()[:5],
        [[*rows()[7][:3], "NaN", ""], *rows()],
        rows() + totals("Total") + means("Mean") + means("Std dev"),
        totals("") + means("") + rows(),
        [*rows(), ["Total", "", "", 1e4, 1e4]],
    ],
)
def test_funds_are_kept_apart_and_simulations_averaged(body):
    reading = read(body)
    assert reading.columns == pytest.approx(CLEAN)
    assert [fund.lower() for fund in reading.breakdown.funds] == [fund.lower() for fund in FUNDS]


def test_each_key_works_alone_and_without_items():
    by_fund = [
        [own, number, MEANS[i, 0, f]] for i, own in enumerate(IDS) for f, number in enumerate(("10", "2.0", "1"))
    ]
    reading = read(text(by_fund, "id,fund,value"), AnswerLayout(by="FUND"), known=Breakdown(("1", "2", "10")))
    assert reading.columns == pytest.approx(np.column_stack([MEANS[:, 0].sum(axis=1), MEANS[:, 0, ::-1]]))
    by_simulation = [[own, s, v] for own, fund, s, v, _ in rows() if fund == "Life"]
    reading = read(text(by_simulation, "id,SIM,NAV"), AnswerLayout(simulation="SIM"))
    assert reading.columns == pytest.approx(MEANS[:, :1, 1])


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        (rows()[:16] + rows()[20:], 'no row in fund "Life"'),
        (rows()[:17] + rows()[18:], '3 of 4 simulations in fund "Life"'),
        (rows()[:17] + rows()[16:17] + rows()[18:], '3 of 4 simulations in fund "Life"'),
        (changed(17, 4, ""), 'an empty cell for "BEL" in fund "Life"'),
        (changed(17, 3, "#N/A"), '"#N/A" for "ASSETS" in fund "Life"'),
        (changed(17, 3, -9999), "error code"),
    ],
)
def test_an_id_that_lacks_anything_has_no_value(body, fault):
    reading = read(body)
    assert np.isnan(reading.columns[1]).all()
    assert np.delete(reading.columns, 1, axis=0) == pytest.approx(np.delete(CLEAN, 1, axis=0))
    assert fault in reading.named([IDS[1]])


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (3, 4, 0, 2, 1), (1, 2, 4, 3, 0)])
def test_a_file_that_is_cut_anywhere_never_gives_another_value(order):
    body = [[i, f, s, f"{a:.3f}", f"{b:.3f}"] for i, f, s, a, b in rows()]
    head = ",".join(np.take(["id", "FUND", "SIM", "ASSETS", "BEL"], order))
    whole = text([[row[i] for i in order] for row in body], head)
    for length in range(len(whole) - 170, len(whole)):
        found = read(whole[:length]).columns
        assert found[:5] == pytest.approx(CLEAN[:5])
        assert np.isnan(found[5]).all() or found[5] == pytest.approx(CLEAN[5])


NO_LIFE = [row for row in rows() if row[1] != "Life"]
EMPTY_ITEM = [[*row[:4], "" if row[1] == "Life" else row[4]] for row in rows()]


@pytest.mark.parametrize(
    ("body", "expected", "message"),
    [
        (NO_LIFE, {"known": Breakdown(FUNDS)}, 'no row of the fund "Life", for the id "r-1-1"'),
        (rows(), {"known": Breakdown(FUNDS[::2]), "may_add": False}, 'fund "Life", which the earlier values lack'),
        (changed(5, 1, "Lfie"), {}, 'fund "Lfie" for only 1 of 6 ids'),
        (NO_LIFE + totals("Total"), {}, "not the sum of the funds. Is a fund missing"),
        (rows() + totals("Company"), {}, '"Company" is the sum of "Annuity", "Life", "With Profits"'),
        (rows() + totals("Non-par", slice(2)), {}, '"Non-par" is the sum of "Annuity", "Life", which'),
        (rows() + means("CE"), {}, '"CE" among its numbered simulations'),
        (rows() + means("P95"), {}, '"P95" among its numbered simulations'),
        (rows() + means(0), {}, 'has 5 simulations in fund "Annuity", and its `paths` ask for 4'),
        ([*rows(), [*rows()[5][:4], 1.5]], {}, 'two values for simulation "2" in fund "Life"'),
        (EMPTY_ITEM, {}, r'empty in every row of the fund "Life".* vouched = \["BEL / Life"\]'),
    ],
)
def test_rows_that_would_give_a_wrong_sum_are_refused(body, expected, message):
    with pytest.raises(InputError, match=message):
        read(body, **expected)


def test_the_job_can_vouch_for_a_fund_and_for_an_empty_item():
    renamed = [[own, "Total Return" if fund == "Life" else fund, *rest] for own, fund, *rest in rows()]
    with pytest.raises(InputError, match=r'vouched = \["Total Return"\]'):
        read(renamed)
    assert read(renamed, vouched=["Total Return"]).columns == pytest.approx(CLEAN)
    assert read(EMPTY_ITEM, vouched=["BEL / Life"]).columns[:, 0] == pytest.approx(CLEAN[:, 0] + MEANS[:, 1, 1])


def test_nines_among_the_true_values_are_no_error_code():
    body = [[*row[:3], 999.9 if place == 17 else 900 + row[3], row[4]] for place, row in enumerate(rows())]
    assert np.isfinite(read(body).columns).all()


def test_several_rows_of_an_id_name_the_keys_even_if_only_one_has_numbers():
    with pytest.raises(InputError, match=r"model\.by if it holds funds.*model\.simulation"):
        read(rows(), AnswerLayout(ITEMS))
    with pytest.raises(InputError, match=r'Column "SIM" tells them apart. Name it in model\.simulation'):
        read(rows(), AnswerLayout(ITEMS, by="FUND"))
    with pytest.raises(InputError, match=r'Column "FUND" tells them apart. Name it in model\.by'):
        read([row for row in EMPTY_ITEM if row[1] != "Annuity"], AnswerLayout(ITEMS, simulation="SIM"))


def test_software_that_values_in_full_has_as_many_simulations_for_every_id():
    layout, ones = AnswerLayout(ITEMS, "FUND", "SIM", deterministic=True), np.ones(6, int)
    reading = read(rows()[:-1], layout, paths=ones)
    assert reading.columns[:5] == pytest.approx(CLEAN[:5]) and np.isnan(reading.columns[5]).all()
    fewer = read([row for row in rows() if row[2] < 4], layout, paths=ones, known=reading.breakdown)
    assert np.isnan(fewer.columns).all() and "3 of 4 simulations" in fewer.named(IDS)


def valued(body, head="id,FUND,SIM,ASSETS,BEL,x", **files):
    content = {"in": text([[own, i] for i, own in enumerate(IDS)], "id,x"), "out": text(body, head)}
    files = SampleFiles.model_validate(files or {"inputs": "out"})
    return read_valued(files, lambda name: content[name].encode(), expected=Expected(BOTH))


def test_a_fitting_file_is_summed_over_funds_and_averaged_over_simulations():
    body = [[*row, IDS.index(row[0])] for row in rows() + totals("Total")]
    for sample in valued(body), valued(rows()[::-1], "id,FUND,SIM,ASSETS,BEL", inputs="in", results="out"):
        assert (sample.drivers, sample.inputs.tolist()) == (("x",), [list(range(6))])
        assert sample.values == pytest.approx(CLEAN[:, 0])
    as_validation = Expected(BOTH, Breakdown(FUNDS), may_add=False)
    content = text(body, "id,FUND,SIM,ASSETS,BEL,x").encode()
    sample = read_valued(SampleFiles.model_validate("v"), lambda _: content, expected=as_validation)
    assert sample.values == pytest.approx(CLEAN[:, 0])
    with pytest.raises(InputError, match=r'"r-1-2" \(no row in fund "Life"\)'):
        valued(body[:16] + body[20:])
    with pytest.raises(InputError, match='column "x" differs between the rows of the id "r-1-1"'):
        valued([[*body[0][:5], 0.5], *body[1:]])


def test_a_job_fits_on_files_by_fund_and_validates_on_the_same_funds(tmp_path):
    def write(name, points, funds):
        body = [[i, x, f, (k + 1) * (20 + x**k)] for i, x in enumerate(points) for k, f in enumerate(funds)]
        (tmp_path / name).write_text(text(body, "scenario,x,FUND,value"))

    def result(store, **keys):
        drivers = {"x": {"base": 0.0, "distribution": "normal", "deviation": 1.0}}
        model = {"name": "external", "fitting": "fit.csv", "by": "FUND", "risk_drivers": drivers} | keys
        tables = {"model": model, "method": {"name": "lsmc"}, "cluster": {"kind": "inline"}}
        return run(Job._at(tmp_path, tables), tmp_path / store)

    write("fit.csv", np.random.default_rng(2).uniform(-4.5, 4.5, 200), "AB")
    found = result("run")
    assert (found.value0, found.scr) == pytest.approx((61, 2 * 2.5758), rel=0.01)
    write("check.csv", [0.5, -1.25], "A")
    with pytest.raises(InputError, match='no row of the fund "B"'):
        result("other", validation="check.csv")
    with pytest.raises(InputError, match=r'model\.simulation: no file of values has a column "SIM"'):
        result("other", simulation="SIM")
    with pytest.raises(InputError, match=r'model\.by: the column "x" has another purpose'):
        result("other", by="x")
