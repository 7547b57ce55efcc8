"""Tables about the portfolio."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from scrflow.pipeline.sections import Section
from scrflow.pipeline.sections.numbers import formatter

if TYPE_CHECKING:
    from scrflow.pipeline.result import Result


def _groups(groups: list[dict[str, Any]], scr: float) -> Section:
    columns = {
        "value0": "value today",
        "mean_value": "mean at horizon",
        "scr": "SCR",
        "expected_shortfall": "shortfall",
    }
    columns = {key: heading for key, heading in columns.items() if groups[0][key] is not None}
    return Section(
        "Groups, and their contributions to the tail loss",
        ["group", *columns.values(), "share of SCR"],
        [
            [group["name"], *(group[key] for key in columns), group["scr"] / scr if scr else None]
            for group in sorted(groups, key=lambda group: -abs(group["scr"]))
        ],
        [
            str,
            *[formatter(max(abs(group[key]) for group in groups for key in columns))] * len(columns),
            "{:.2%}".format,
        ],
        "Contributions sum to the SCR and to the expected shortfall. Each is at least as uncertain as its share of "
        "their intervals, and is not the group's SCR on its own.",
    )


def _metamodel(found: dict[str, Any], scr: float) -> Section:
    number = formatter(scr)
    return Section(
        f"Error of {len(found['representatives'])} representatives, on {len(found['held_out'])} policies held out",
        ["scenarios", "bias", "standard error", "mean absolute error"],
        [
            [label, *(found[key][part] for part in ("bias", "standard_error", "absolute"))]
            for key, label in (("overall", "all"), ("tail", "near the VaR"))
        ],
        [str, "{:+.2%}".format, "{:.2%}".format, "{:.2%}".format],
        f"As shares of the mean value. In the SCR that bias is {number(found['scr_error'])}, with a standard error of "
        f"{number(found['scr_standard_error'])}. It is not subtracted, and leaves out misfit over the drivers.",
    )


def sections(result: "Result") -> Iterator[Section]:
    if values := result.value_distribution:
        number = formatter(max(map(abs, values.values())))
        note = "Inner noise widens it." if result.method == "nested" else ""
        headings, row = ["", *values], ["value", *values.values()]
        yield Section("Value at the horizon", headings, [row], [str, *[number] * len(values)], note)
    if result.groups and len(result.groups) > 1:
        yield _groups(result.groups, result.scr or 0.0)
    if result.metamodel:
        yield _metamodel(result.metamodel, result.scr or 0.0)
