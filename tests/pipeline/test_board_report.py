"""The report as a board reads it: the first page, the rounding, and the order of the parts."""

import re

import numpy as np
import pytest
from report_cases import Page, around, bare, close, crowded, fund, risk
from support import job

from scrflow.pipeline import Job, compare, run
from scrflow.pipeline.results.report import a4
from scrflow.pipeline.results.report.chapters import BOARD, chapters, plots
from scrflow.pipeline.results.report.lead import lead
from scrflow.pipeline.results.report.page import rendered
from scrflow.pipeline.results.sections.numbers import Rounding, per_cent


def head_of(result):
    return lead(result, result.warnings)


def said(result):
    return " ".join(head_of(result).sentences)


def tables_of(result):
    return {table.file_name: table for chapter in chapters(result) for table in chapter.tables}


def html_of(result):
    return rendered(head_of(result), list(chapters(result))).decode()


def number(text):
    return float(text.replace(",", ""))


@pytest.mark.parametrize(
    ("value", "interval", "shown"),
    [
        (484.054, (478.7, 489.2), ("484", "478", "490")),
        (484.054, (431.0, 539.0), ("480", "430", "540")),
        (484.054, (484.053, 484.055), ("484.1", "484.0", "484.1")),
        (0.00484054, (0.004787, 0.004892), ("0.00484", "0.00478", "0.00490")),
        (4.84054e11, (4.787e11, 4.892e11), ("484,000,000,000", "478,000,000,000", "490,000,000,000")),
        (-12.34, (-12.91, -11.72), ("-12.3", "-13.0", "-11.7")),
        (3.2, (-50.0, 60.0), ("3.2", "-50.0", "60.0")),
        (200.0, (199.99999999999997, 200.00000000000003), ("200.0", "200.0", "200.0")),
        (0.0, (0.0, 0.0), ("0.000", "0.000", "0.000")),
    ],
)
def test_a_figure_has_the_digits_that_its_interval_supports(value, interval, shown):
    rounding = Rounding.around(value, interval)
    assert (rounding(value, interval), *rounding.ends(value, interval)) == shown


def test_rounding_never_narrows_an_interval_nor_moves_a_figure_far_within_it():
    random = np.random.default_rng(1)
    for size, share, lean in random.uniform((-3, -3, -0.5), (12, 0.5, 0.5), (2000, 3)):
        value, half_width = 10**size, 10 ** (size + share)
        interval = around(value + lean * half_width, half_width)
        rounding = Rounding.around(value, interval)
        low, high = map(number, rounding.ends(value, interval))
        assert low <= interval[0] + 1e-6 * value and high >= interval[1] - 1e-6 * value
        assert abs(number(rounding(value, interval)) - value) <= max(half_width / 4, value / 2000)


def test_stated_amounts_stay_as_they_were_typed():
    coarse = Rounding.around(484.054, (431.0, 539.0))
    assert [coarse(amount) for amount in (35.0, 35.25, 1000.1 - 40, 129.76351, -0.2345678)] == [
        *("35", "35.25", "960.1", "130", "0")
    ]


def test_a_ratio_under_100_per_cent_is_not_shown_as_100():
    assert [per_cent(ratio) for ratio in (2.2091, 1.0, 0.996, 0.99996)] == ["221%", "100%", "99.6%", "99.996%"]
    assert per_cent(0.97, (0.5, 1.5)) == "97%"


def test_the_first_page_gives_the_ratio_what_drives_it_and_what_it_leaves_out():
    head = head_of(close())
    assert (head.title, head.facts) == ("Example Life", [("As at", "31 December 2026"), ("Amounts in", "EUR m")])
    assert [(line.label, line.figure, line.remark) for line in head.lines] == [
        ("Solvency ratio", "221%", "95% interval 218% to 224%"),
        ("Own funds", "860", "taken as exact"),
        ("Net SCR", "389", "95% interval 385 to 394"),
    ]
    assert [(bar.name, bar.figure.replace("\N{MINUS SIGN}", "-")) for bar in head.waterfall] == [
        *[("rates", "+400"), ("equities", "+200"), ("lapse", "+30"), ("diversification", "-146")],
        *[("Value at risk", "484"), ("add-on: operational", "+35"), ("tax relief", "-130"), ("Net SCR", "389")],
    ]
    for words in ("exceed the net SCR by 471", "rates (306) and equities (190)", "lapse (a gain of 12)"):
        assert words in said(close())
    assert "with-profits (384) and annuities (100)" in said(close())
    assert [name for name, _ in head.left_out] == ["Tiers", "Ring-fencing", "The MCR", "Errors in the model"]
    assert not head.cautions


@pytest.mark.parametrize(
    "result",
    [
        close(),
        close(base_loss=-20.0),
        close(risks=None),
        close(risks=None, groups=None),
        close(risks=None, units=[risk("life", 400.0, 380.0), risk("pensions", 200.0, 104.054)]),
        bare(risks=[risk("a", 100.0, 300.0), risk("b", -50.0, 184.054)]),
        crowded(),
    ],
)
def test_the_steps_of_the_waterfall_lead_to_each_total(result):
    bars = head_of(result).waterfall
    end = bars[0].amount
    for bar in bars[1:]:
        if bar.is_total:
            assert bar.amount == pytest.approx(end)
        else:
            end += bar.amount
    assert bars[-1].amount == (result.net_scr or result.scr) and len(bars) <= 15
    assert min(bar.left for bar in bars) == 0 and max(bar.left + bar.width for bar in bars) == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "Tax relief of 130, at 25%, is below its limit of 140"),
        ({"tax": {"rate": 0.25, "limit": 100.0}}, "held at its limit of 100. At 25% it would be 130"),
        ({"tax": {"rate": 0.25, "limit": 130.0}}, "cannot be told from its limit"),
        ({"own_funds": 300.0, "solvency_ratio": 0.77, "solvency_ratio_interval": (0.76, 0.78)}, "fall short of"),
        ({"own_funds": 391.0, "solvency_ratio": 1.004, "solvency_ratio_interval": (0.99, 1.02)}, "cannot tell whether"),
        ({"own_funds": None, "solvency_ratio": None}, "gives no own funds"),
        ({"solvency_ratio": None}, "cannot be told from zero"),
        ({"risks": None}, "cannot say which risks"),
        ({"interval_omits": ["misfit in the split by policy group"]}, "This split is proxy only, not checked"),
    ],
)
def test_the_sentences_follow_the_figures(changes, words):
    assert words in said(close(**changes)) and (not changes or words not in said(close()))


def test_what_the_job_does_not_state_is_said_to_be_left_out():
    def names(result):
        return {name for name, _ in head_of(result).left_out} - {name for name, _ in head_of(close()).left_out}

    assert names(bare()) == {"Tax", "Add-ons", "The risk margin"}
    assert names(close(tax=None)) == {"Tax"} and names(close(risk_margin=0.0)) == set()


def test_simulated_own_funds_have_an_interval():
    assert head_of(close(own_funds_interval=(855.5, 864.5))).lines[1].remark == "95% interval 855 to 865"
    assert head_of(close()).lines[1].remark == "taken as exact"


def test_doubts_are_on_the_first_page_and_every_warning_is_given_in_full():
    warnings = [f"Warning {n}. " + "Words. " * 60 + f"End {n}." for n in range(30)]
    first, _, rest = html_of(close(warnings=warnings, level=0.99, interval_omits=["proxy misfit"])).partition(
        "</header>"
    )
    for words in ("30 warnings", "Warning 2.", "are proxy only, not checked", "at 99% over 1 year"):
        assert words in first
    assert "95% interval" not in first and "Warning 3." not in first
    assert all(warning in rest for warning in warnings)
    assert "over 2 years" in head_of(close(horizon=2.0)).cautions[0]


def test_the_boards_tables_are_rounded_and_their_data_are_not():
    tables = tables_of(close())
    table = tables["capital-by-risk.csv"]
    assert table.cells[0] == ["rates", "400", "395", "404", "306", "301", "310", "63%"]
    assert table.rows[0][1:3] == [399.8, 395.8] and b"305.954" in table.csv
    assert tables["key-figures.csv"].cells[0][1] == "484.054"


def test_the_board_comes_first_and_each_of_its_chapters_names_its_articles():
    line = {"weight": 1.0, "today": 9.0, "at_scr": 5.0, "at_scr_interval": [4.0, 6.0], "contribution": 4.0}
    lines = [line | {"item": "assets", "fund": name, "contribution_interval": [3.0, 5.0]} for name in "ab"]
    found = list(chapters(close(balance_sheet=lines)))
    board = [chapter for chapter in found if chapter.part == BOARD]
    assert found[: len(board)] == board and all("Article" in chapter.articles for chapter in board)
    assert [[table.file_name for table in chapter.tables] for chapter in board] == [
        *(["from-the-var-to-the-ratio.csv"], ["capital-by-risk.csv"], ["funds.csv"], ["balance-sheet.csv"])
    ]


def test_an_interval_that_allows_for_unseen_events_says_so():
    def heading(errors):
        found = bare(missed_event_chance=0.001, errors=errors)
        (lists,) = (chapter.lists for chapter in chapters(found) if chapter.lists)
        return [heading for heading, items in lists.items() for name, _ in items if "did not meet" in name]

    assert heading({"inner noise": 2.0, "unseen events": 1.0}) == ["The interval covers"]
    assert heading({"inner noise": 2.0, "unseen events": 0.0}) == heading(None) == ["It does not cover"]


def test_a_wide_table_is_cut_into_blocks_that_keep_each_interval_with_its_figure():
    assert a4.blocks(tables_of(close())["capital-by-risk.csv"]) == [list(range(8))]
    assert a4.blocks(tables_of(crowded())["capital-by-risk.csv"]) == [[0, 1, 2, 3], [0, 4, 5, 6, 7]]


def test_users_text_stays_text_in_the_page_its_style_sheet_and_its_plots():
    text, hebrew = '"}</style><b>$\\x$', "קרן 2"
    result = close(entity=text, currency=text, add_ons={text: 35.0}, groups=[fund(text, 84.054), fund(hebrew, 400.0)])
    page = Page(html := html_of(result))
    assert html.count("<style>") == html.count("</style>") - html.count('<style type="text/css">') == 1
    assert page.within("h1") == [text] and f"Contribution to the SCR ({text})" in page.within("text")
    footer = re.search(r'@bottom-left { content: "([^"]*)"; }', html)[1]
    assert re.sub(r"\\([0-9a-f]+) ", lambda code: chr(int(code[1], 16)), footer).startswith(text)
    assert f"\u2068{hebrew}\u2069 (400)" in page.text


def test_the_plots_show_the_funds_in_the_jobs_currency():
    (axes,) = plots(close())["groups"].axes
    assert [bar.get_width() for bar in axes.patches] == [384.0, 100.054]
    assert axes.get_xlabel().endswith("(EUR m)")


def test_profit_and_loss_has_its_own_chapter():
    def move(date, modelled, actual):
        figures = {"scr": 480.0, "interval": [475.0, 485.0], "value0": 1.0, "level": 0.995, "own_funds": modelled}
        ratios = {"solvency_ratio": 2.0, "solvency_ratio_interval": [1.9, 2.1], "percentile": 0.5913}
        gap = {"unexplained": actual - modelled, "unexplained_interval": around(actual - modelled, 2.0)}
        return (
            {"change": date, "date": date, "move": {}, "risks": [], "actual_own_funds": actual} | figures | ratios | gap
        )

    result = close(what_if=[move("2027-01-31", 840.0, 835.0), move("2027-02-28", 820.0, 790.0)])
    titles = {chapter.title: [table.title for table in chapter.tables] for chapter in chapters(result)}
    assert titles["Profit and loss"] == ["Profit and loss"] and titles["Market moves and what-ifs"] == [
        "After market moves"
    ]
    levels, gaps = plots(result)["profit_and_loss"].axes
    assert [list(line.get_ydata()) for line in (*levels.lines[:2], gaps.lines[0])] == [
        [840, 820],
        [835, 790],
        [-5, -30],
    ]
    assert "Profit and loss" not in [chapter.title for chapter in chapters(close())]


def test_a_comparison_leads_with_the_ratio(tmp_path):
    def ran(name, own_funds):
        tables = {"capital": {"own_funds": own_funds}, "balance_sheet": {"currency": "EUR", "add_ons": {"other": 5}}}
        method = {"name": "exact", "outer": 8192}
        return run(Job(model={"name": "put"}, method=method, cluster={"kind": "inline"}, **tables), tmp_path / name)

    before, after = ran("a.zarr", 40), ran("b.zarr", 30)
    page = Page(compare(before, after).report(tmp_path / "page.html").read_text("utf-8"))
    assert page.within("strong")[:2] == [f"{run.solvency_ratio:.0%}" for run in (after, before)]
    assert page.within("h1") == ["Change in the solvency ratio"] and "Ring-fencing" in page.text
    plain = run(job("put", "exact", outer=8192), tmp_path / "c.zarr")
    page = Page(compare(plain, plain).report(tmp_path / "page.html").read_text("utf-8"))
    assert page.within("h1") == ["Change in the SCR"]
