"""How the summary, the report and the workbook show a projection."""

import dataclasses
import io
import itertools

import openpyxl
import pytest
from orsa_report_cases import RULE, bare_year, crowded, policy, projection, usual, wild
from report_cases import Page, close
from saver import saver

from scrflow.pipeline import Job, compare, run
from scrflow.pipeline.results.compared import TABLE_STEPS
from scrflow.pipeline.results.report import a4, orsa_plots, orsa_text
from scrflow.pipeline.results.report.chapters import BOARD, VALIDATOR, chapters
from scrflow.pipeline.results.report.drawing import styled
from scrflow.pipeline.results.report.lead import lead
from scrflow.pipeline.results.report.page import rendered
from scrflow.pipeline.results.report.templates import notebook_view
from scrflow.pipeline.results.report.workbook import workbook
from scrflow.pipeline.results.sections.numbers import chance, chance_rounding
from scrflow.pipeline.results.summary import summary
from scrflow.pipeline.runs.comparisons.reported import reported_steps, reported_warnings

YEARS, METHOD = "Capital over several years", "How the years were projected"


def by_title(result):
    return {chapter.title: chapter for chapter in chapters(result)}


def tables(result):
    return {table.file_name.removesuffix(".csv"): table for found in chapters(result) for table in found.tables}


def cells(table, row):
    return " ".join(table.cells[row]).split()


def lines(result):
    return [" ".join(line.split()) for line in summary(result).splitlines()]


def test_the_chapter_opens_with_what_a_board_asks():
    found = by_title(usual())
    assert (found[YEARS].part, found[METHOD].part) == (BOARD, VALIDATOR) and "Further tables" not in found
    assert found[YEARS].notes == [
        "The chance of a breach, which is a solvency ratio under 100% at one or more of the next 5 year ends, is 42.8% "
        "(95% interval 42.4% to 43.2%). The ratio starts at 160%, on the projection's own estimate of today's SCR. "
        "After 5 years its median is 149%, and on one path in "
        "twenty it is under 48%. At each year's end, the job's own policy pays out all above a ratio of 180%, and "
        "injects capital up to a ratio of 100%. Over 5 years, dividends come to 500 and injections come to 45, on "
        "average and discounted to today."
    ]
    assert "131,072 real-world paths. On 1,024 checked paths" in found[METHOD].notes[0]
    assert lead(usual(), []).sentences[-1] == orsa_text.breach_sentence(usual())
    assert "value of 650 plus opening cash of 10." in lead(usual(), []).sentences[-2]
    assert not {YEARS, METHOD} & by_title(close()).keys()


def test_each_figure_is_in_its_own_column():
    found = tables(usual())
    assert cells(found["breaches-and-the-ratio-by-year"], 4) == [
        *("4", "34.2%", "33.8%", "34.7%", "60%", "120%", "150%", "149%", "151%", "190%", "240%")
    ]
    capital = found["capital-by-year"]
    assert capital.headings[1::3] == ["own funds", "net SCR", "VaR", "risk margin"]
    assert [row[1::3] for row in capital.rows[:2]] == [[620.8, 388, 482, 40], [610, 380, 472, 38]]
    assert capital.rows[0][5:7] == [None, None]  # the VaR's interval is not the net SCR's
    assert found["management-actions-by-year"].rows[1] == pytest.approx([2, 100, 99, 101, 6, 5.8, 6.2, 0.052])
    assert found["policies"].cells[0][1].endswith("It sets equity_ratio to 0.01 at 100% and 0.07 at 180%.")
    totals, differences = found["totals-by-policy"], found["differences-between-policies"]
    assert totals.headings[1::3] == ["breach", "net dividends", "own funds left", "dividends", "injections", "last VaR"]
    assert totals.rows[1][1::3] == [0.25, 355, 600, 400, 45, 440]
    assert [row[0] for row in differences.rows] == ["prudent"]
    assert differences.rows[0][1::3] == pytest.approx([-0.178, -100, 100, -100, 0, 0])
    assert found["named-scenarios"].rows[5] == pytest.approx(["crash", 1, 0.7, 0.69, 0.71, 280, 400, 0, 120])
    assert cells(found["ratio-in-each-scenario"], 1) == ["crash", "70%", "99.6%", "120%", "130%", "140%"]
    assert cells(found["errors-of-the-yearly-proxies"], 6) == ["SCR", "2", "15", "-0.12%", "0.34%", "5.60%"]
    assert found["every-policy-by-year"].rows[-1][:3] == ["prudent", 5, 0.25]


def test_a_small_difference_is_not_rounded_away():
    result = usual()
    result.orsa_policies[1]["difference"] |= {"net_dividends": 0.0312, "net_dividends_interval": [0.028, 0.034]}
    assert cells(tables(result)["differences-between-policies"], 0)[4:7] == ["0.031", "0.028", "0.034"]


def test_what_is_possible_is_shown_neither_as_never_nor_as_certain():
    assert [chance(value) for value in (0, 0.00003, 0.428, 0.9998, 1)] == [
        "0.0%",
        "0.003%",
        "42.8%",
        "99.98%",
        "100.0%",
    ]
    assert (chance_rounding(0, (0, 0.00003)), *chance_rounding.ends(0, (0, 0.00003))) == ("0.000%", "0.000%", "0.003%")
    assert [chance_rounding(value, (value, value)) for value in (0, 1)] == ["0%", "100%"]


def test_a_computed_risk_margin_has_its_interval_and_its_rule():
    result, law = usual(), "rule from 30 January 2027"
    assert "Risk margin 40.000 95% interval 39.200 to 40.600" in lines(result)
    found = tables(result)
    assert ["risk margin", -40, -40.6, -39.2] in [row[:4] for row in found["from-the-var-to-the-ratio"].rows]
    assert ["Risk margin", 40, 39.2, 40.6] in [row[:4] for row in found["key-figures"].rows]
    notes = [found[name].note for name in ("from-the-var-to-the-ratio", "key-figures", "capital-by-year")]
    for text in (*notes, " ".join(lead(result, []).sentences)):
        assert "capital of 4.75%, a decay of 0.96 a year, and a floor of 0.5." in text and law in text
    other = orsa_text.margin_sentences(dataclasses.replace(result, risk_margin_rule=RULE | {"cost": 0.06}))
    assert "capital of 6%" in other and law not in other
    assert not any("rule" in table.note for table in tables(close()).values())


def test_a_comparison_does_not_take_a_computed_risk_margin_for_a_stated_one():
    steps = reported_steps(close(), projection(risk_margin=41.0, own_funds=859.0), 0.0)
    assert [(step["name"], step["own_funds"]) for step in steps if step["own_funds"]] == [("computed risk margin", -1)]
    assert "computed risk margin" not in TABLE_STEPS
    assert reported_warnings(projection(net_scr=None), close())[0].endswith("no add-ons or tax relief.")


def test_the_terminal_and_the_notebook_have_short_tables():
    shown = lines(usual())
    assert "5 356.0 100.0 15.0 48.2% 148.8% 42.8% 42.4% 43.2%" in shown
    assert "prudent 400.0 45.0 600.0 25.0% 24.6% 25.4%" in shown
    assert "Projection 131,072 paths, 1,024 of them checked; 9,876,543 more inner paths" in shown
    text = summary(crowded())
    assert max(map(len, text[text.index(YEARS) :].splitlines())) <= 100
    view = Page(notebook_view(crowded()))
    assert YEARS in view.within("b") and "21. =$x^$ <b>With-Profi…" in view.within("td")


def test_one_year_with_no_barriers_and_no_risk_margin_shows_only_what_it_has():
    chapter = by_title(bare_year())[YEARS]
    assert "in a year's time, is 0.00% (95% interval 0.00% to 0.40%)" in chapter.notes[0]
    assert chapter.notes[0].endswith("pays no dividend, and injects no capital.")
    assert [plot.name for plot in chapter.plots if plot.draw()] == ["ratio_fan", "breach_chances"]
    assert not {"policies", "management-actions-by-year", "named-scenarios"} & tables(bare_year()).keys()
    assert "risk margin" not in tables(bare_year())["capital-by-year"].headings


def test_a_huge_ratio_does_not_wreck_the_fan():
    (axes,) = orsa_plots.ratio_fan(wild()).axes
    assert axes.get_ylim() == pytest.approx((-160 - 40, 4 * 160 + 40)) and "cuts off" in axes.get_xlabel()
    assert {"run-off ↑", "2,000%: dividends ↑", "120%: injections", "100%: breach"} == {
        t.get_text() for t in axes.texts
    }
    (axes,) = orsa_plots.ratio_fan(usual()).axes
    assert axes.get_ylim()[0] < 48 and axes.get_ylim()[1] > 250 and "cuts off" not in axes.get_xlabel()
    assert axes.lines[0].get_ydata()[[0, 4]] == pytest.approx([160, 150])


def test_the_plots_draw_each_policy_and_payment_where_it_belongs():
    (axes,) = orsa_plots.trade_off(usual()).axes
    points = {text.get_text(): text.xy for text in axes.texts}
    assert points == {"the job's own": pytest.approx((42.8, 455)), "prudent": pytest.approx((25, 355))}
    (axes,) = orsa_plots.breach_chances(usual()).axes
    assert axes.lines[1].get_ydata() == pytest.approx([5, 10, 15, 20, 25])
    (axes,) = orsa_plots.payments(usual()).axes
    assert {bars.get_label(): bars[-1].get_height() for bars in axes.containers} == {"Dividends": 100, "Injections": 15}


def test_the_labels_of_policies_that_coincide_stay_apart():
    with styled():
        figure = orsa_plots.trade_off(projection(policy(), *(policy(f"policy {n}") for n in range(20))))
        figure.draw_without_rendering()
    (axes,) = figure.axes
    heights = sorted(text.get_position()[1] * axes.bbox.height * 72 / figure.dpi for text in axes.texts)
    assert len(heights) == 21 and min(high - low for low, high in itertools.pairwise(heights)) > 8  # points


def test_names_stay_text_and_can_be_told_apart():
    result = crowded()
    name, head, body = result.orsa_scenarios[19]["name"], lead(result, []), [by_title(result)[YEARS]]
    page = Page(rendered(head, body).decode())
    assert "With-Profits" not in page.within("b") and f"20. {name}" in page.within("td")
    assert page.within("text").count("20. =$x^$ <b>With-Profits</b>…") == 3
    assert page.table("named-scenarios.csv")[-1][0] == f"'{name}"
    assert all(block[:2] == [0, 1] for block in a4.blocks(tables(result)["named-scenarios"]))
    assert "Every policy by year" in page.within("a") and page.text.count("Every policy by year") == 1
    sheet = openpyxl.load_workbook(io.BytesIO(workbook(head, body)))["Every policy by year"]
    label, breach = sheet["A214"], sheet["C214"]
    assert (label.value, label.data_type, breach.value, breach.number_format[-1]) == (name, "s", 1, "%")


def test_a_policy_may_take_the_name_that_the_report_gives_the_first():
    rows = tables(projection(policy(), policy("the job's own")))["totals-by-policy"].cells
    assert rows[0][0] == "the job's own" != rows[1][0]


def test_real_runs_report_and_two_that_differ_only_in_policy_have_the_same_var(tmp_path):
    sizes = {"years": 1, "paths": 1, "checked_paths": 1, "inner": 64, "fitting_states": 1024}
    tables = {"model": {"factory": saver(tmp_path), "years": 2}, "cluster": {"kind": "inline"}}
    tables["method"] = {"name": "nested", "outer": 2000, "inner": 16}
    before, after = (
        run(Job(**tables, orsa=sizes | {"ratio": 1.5, "dividend_above": barrier}), store=tmp_path / f"{barrier}.zarr")
        for barrier in (1.8, 2.2)
    )
    sheet = openpyxl.load_workbook(before.report(tmp_path / "report.xlsx"))["Management actions by year"]
    assert sheet["B5"].value == pytest.approx(before.orsa[0]["dividend"]) and sheet["B5"].value > 0
    found = compare(before, after)
    assert found.change_interval == (0, 0) and "not the years that [orsa] projects" in found.advice[-1]
