"""Plots of the economy's calibration and of its martingale tests. Each takes a result that has an `economy`."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scrflow.pipeline.methods.economy_findings import AssetTest
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.drawing import BLUE, COLOURS, GREY, ORANGE, legend_above, literal, panels
from scrflow.pipeline.results.sections.economy import BASIS_POINTS
from scrflow.pipeline.results.sections.numbers import years
from scrflow.tasks.actuarial.scenarios.martingale import FAILED, WIDEST_BAND

MOST_TENORS, MOST_ASSETS = 6, 5


def swaption_fit(result: ResultFields) -> Figure:
    assert result.economy and result.economy["calibration"]
    fit = result.economy["calibration"]
    expiries, tenors = np.array(fit["expiries"]), np.array(fit["tenors"])
    market, model = BASIS_POINTS * np.array([fit["market"], fit["model"]])
    quoted = np.unique(tenors)
    shown = quoted[np.linspace(0, len(quoted) - 1, min(len(quoted), MOST_TENORS)).round().astype(int)]
    columns = 2 if len(shown) == 4 else 3
    figure, found = panels(len(shown), columns, height=2.2)
    for place, (axes, tenor) in enumerate(zip(found, shown, strict=True)):
        own = np.flatnonzero(tenors == tenor)
        own = own[np.argsort(expiries[own])]
        marks = axes.plot(expiries[own], market[own], "o", color=ORANGE, label="Market")
        marks += axes.plot(expiries[own], model[own], ".-", color=BLUE, ms=3, label="Hull-White")
        axes.set(title=f"Tenor of {years(tenor)}", xlabel="Expiry (years)")
        axes.set_ylim(0.95 * min(market.min(), model.min()), 1.05 * max(market.max(), model.max()))
        if place % columns == 0:
            axes.set_ylabel("Normal volatility (bp)")
    legend_above(figure, marks)
    return figure


def _doubt(asset: AssetTest) -> tuple[bool, float]:
    return asset["verdict"] == FAILED, asset["bands"][-1] or np.inf


def martingale_tests(result: ResultFields) -> Figure:
    assert result.economy
    tests = result.economy["martingale_tests"]
    count = len(tests[0]["assets"])
    others = sorted(range(1, count), key=lambda asset: max(_doubt(test["assets"][asset]) for test in tests))
    shown = sorted([0, *others[1 - MOST_ASSETS :]])
    figure, found = panels(len(tests), 2 if len(tests) == 4 else 3, height=2.5)
    for axes, test in zip(found, tests, strict=True):
        reach = 0.0
        for place, colour in zip(shown, COLOURS, strict=False):
            asset = test["assets"][place]
            gaps, bands = 100 * (np.array(asset["means"], float) - 1), 100 * np.array(asset["bands"], float)
            axes.plot(test["times"], gaps, color=colour, lw=1.2)
            axes.plot(test["times"], np.column_stack([-bands, bands]), ":", color=colour, lw=0.9)
            failing = np.abs(gaps[np.abs(gaps) > bands]).max(initial=0)
            reach = max(reach, failing, min(np.nan_to_num(bands).max(), 200 * WIDEST_BAND))
        axes.set(title=f"{literal(test['name'].capitalize())}\n{test['verdict']}", xlabel="Year")
        axes.set(ylabel="Mean less 1 (%)", ylim=(-1.1 * reach, 1.1 * reach) if reach else None)
    names = [literal(tests[0]["assets"][place]["name"], 20) for place in shown]
    marks = [Line2D([], [], color=colour, label=name) for name, colour in zip(names, COLOURS, strict=False)]
    legend_above(figure, [*marks, Line2D([], [], color=GREY, ls=":", label="band of chance")], 3)
    return figure
