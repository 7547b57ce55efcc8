"""Tables that only the report has: a proxy's terms, each check of its validation, and the data of the plots."""

from collections.abc import Iterator
from typing import Any, Final

from scrflow.pipeline.methods.findings import ValidationCheck
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections import Section
from scrflow.tasks.proxy.steps import ProxyStep

_SHOWN_TERMS = 15
_FAMILIES = {
    "monomial": ("{name}^{n}", ""),
    "hermite": ("He{n}({name})", "He2 is the probabilists' Hermite polynomial of degree 2, and so on. "),
    "legendre": ("P{n}({name})", "P2 is the Legendre polynomial of degree 2, and so on. "),
}


def loss_quantiles(result: ResultFields) -> Iterator[PageTable]:
    assert result.loss_distribution
    rows = zip(result.loss_distribution["losses"], result.loss_distribution["exceedance"], strict=True)
    yield PageTable.download("Loss distribution", ["loss", "chance of a larger loss"], rows)


def valued_scenarios(result: ResultFields) -> Iterator[PageTable]:
    assert result.proxy_check
    rows = zip(result.proxy_check["proxy"], result.proxy_check["valued"], strict=True)
    yield PageTable.download("Valued scenarios", ["proxy's loss", "valued loss"], rows)


def what_if(result: ResultFields) -> Iterator[PageTable]:
    rows = [
        [row["change"], *point]
        for row in result.what_if or ()
        if (found := row.get("loss_distribution"))
        for point in zip(found["losses"], found["exceedance"], strict=True)
    ]
    if rows:
        yield PageTable.download("What-if distributions", ["change", "loss", "chance of a larger loss"], rows)


def projection(result: ResultFields) -> Iterator[PageTable]:
    series = result.projection or {}
    yield PageTable.download("Balance sheet at every step", list(series), zip(*series.values(), strict=True))


def leading_shares(result: ResultFields) -> Iterator[PageTable]:
    assert result.effective_dimension
    shares = enumerate(result.effective_dimension["leading_shares"], start=1)
    yield PageTable.download("Variance explained", ["leading normals", "share of the variance"], shares)


def held_out(result: ResultFields) -> Iterator[PageTable]:
    assert result.metamodel
    rows = ([point["name"], point["value"], point["predicted"]] for point in result.metamodel["held_out"])
    yield PageTable.download("Policies held out", ["policy", "simulated", "predicted"], rows)
    yield PageTable.download("Representatives", ["policy"], ([name] for name in result.metamodel["representatives"]))


def _terms(fit: dict[str, Any]) -> Iterator[PageTable]:
    """A coordinate that rests on one driver bears its name."""
    parts = [
        [
            (name, centre, weight)
            for name, centre, weight in zip(fit["drivers"], fit["centre"], row, strict=True)
            if weight
        ]
        for row in fit["transform"]
    ]
    names = [part[0][0] if len(part) == 1 else f"coordinate {i + 1}" for i, part in enumerate(parts)]
    if len(set(names)) < len(names):
        names = [f"coordinate {i + 1}" for i in range(len(parts))]
    factor, meaning = _FAMILIES[fit["family"]]

    def term(degrees: list[int]) -> str:
        factors = zip(names, degrees, strict=True)
        return " · ".join(name if n == 1 else factor.format(name=name, n=n) for name, n in factors if n) or "constant"

    terms = zip(fit["degrees"], fit["coefficients"], strict=False)  # those of any steps follow
    rows: list[list[Any]] = [
        [term(degrees), sum(degrees), coefficient] for degrees, coefficient in terms if coefficient
    ]
    note = (
        f"The value is the sum of each term times its coefficient; the largest come first. {meaning}A name stands for "
        "a scaled coordinate: the sum of weight times (driver less centre) over its rows in the proxy's coordinates. "
        "The command scrflow export gives the same proxy as plain powers."
    )
    if bounds := fit.get("bounds"):
        note += f" The sum is held between {bounds[0]:.6g} and {bounds[1]:.6g}."
    if steps := [ProxyStep(**step) for step in fit.get("steps", ())]:
        note += f" Steps are then added, by {', '.join(map(str, steps))}; scrflow export gives their sizes."
    rows.sort(key=lambda row: -abs(row[-1]))
    section = Section("Proxy terms", ["term", "degree", "coefficient"], rows, [str, str, "{:+.6g}".format], note)
    yield PageTable.of(section, _SHOWN_TERMS)
    weights = ([name, *row] for name, part in zip(names, parts, strict=True) for row in part)
    yield PageTable.download("Proxy coordinates", ["coordinate", "driver", "centre", "weight"], weights)


def proxy(result: ResultFields) -> Iterator[PageTable]:
    assert result.proxy
    yield from _terms(result.proxy["fit"])
    points = (
        [curve["driver"], *point]
        for curve in result.proxy["curves"]
        for point in zip(*(curve[key] for key in ("x", "value", "low", "high")), strict=True)
    )
    yield PageTable.download("Proxy curves", ["driver", "at", "value", "95% from", "to"], points)


def validation(result: ResultFields) -> Iterator[PageTable]:
    assert result.validation
    sets = result.validation["sets"]
    keys: Final = ("measure", "found", "at_least", "noise", "limit")

    def verdict(check: ValidationCheck) -> str:
        return (
            "fail" if check["at_least"] > check["limit"] else "too noisy" if check["noise"] > check["limit"] else "pass"
        )

    yield PageTable.of(
        Section(
            "Validation checks",
            ["set", "error", "observed", "at least", "noise", "limit", "verdict"],
            [[s["name"], *(check[key] for key in keys), verdict(check)] for s in sets for check in s["checks"]],
            [str, str, *["{:.3g}".format] * 4, str],
            '"At least" is what remains of the observed error after allowing for noise in the full valuations, and '
            '"noise" is the error that this could hide. A check passes if neither is above the limit.',
        )
    )
    drivers = list(sets[0]["drivers"])
    points = (
        [found["name"], *point]
        for found in sets
        for point in zip(
            *(found[key] for key in ("labels", "proxy", "value")),
            found["standard_error"] or (None,) * len(found["value"]),
            *(found["drivers"][name] for name in drivers),
            strict=True,
        )
    )
    headings = ["set", "point", "proxy", "full valuation", "standard error", *drivers]
    yield PageTable.download("Validation points", headings, points)


def martingale_means(result: ResultFields) -> Iterator[PageTable]:
    assert result.economy
    rows = (
        [test["name"], asset["name"], *point]
        for test in result.economy["martingale_tests"]
        for asset in test["assets"]
        for point in zip(test["times"], asset["means"], asset["bands"], strict=True)
    )
    yield PageTable.download("Martingale means by year", ["scenario", "asset", "year", "mean", "band"], rows)
