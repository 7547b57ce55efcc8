"""Tables about the portfolio."""

from collections.abc import Iterator

from scrflow.pipeline.methods import caveat
from scrflow.pipeline.methods.findings import GROUPS_MISFIT, GroupRow, MetamodelSummary
from scrflow.pipeline.results.fields import UNCHECKED, ResultFields, is_unchecked
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, ratio


def _groups(groups: list[GroupRow], scr: float, *, are_funds: bool, is_proxy_only: bool) -> Section:
    title, noun = ("Funds", "fund") if are_funds else ("Groups", "group")
    groups = sorted(groups, key=lambda group: -abs(group["scr"]))
    columns = {
        "value today": [group["value0"] for group in groups],
        "mean at horizon": [mean for group in groups if (mean := group["mean_value"]) is not None],
        "SCR": [group["scr"] for group in groups],
        "95% from": [group["interval"][0] for group in groups if "interval" in group],
        "to": [group["interval"][1] for group in groups if "interval" in group],
        "shortfall": [group["expected_shortfall"] for group in groups],
        "shortfall from": [ends[0] for group in groups if (ends := group.get("expected_shortfall_interval"))],
        "shortfall to": [ends[1] for group in groups if (ends := group.get("expected_shortfall_interval"))],
    }
    columns = {heading: column for heading, column in columns.items() if column}
    money = formatter(max(abs(amount) for column in columns.values() for amount in column))
    return Section(
        f"{title}, and their contributions to the tail loss" + (f": {UNCHECKED}" if is_proxy_only else ""),
        [noun, *columns, "share of SCR"],
        [
            [group["name"], *amounts, group["scr"] / scr if scr else None]
            for group, *amounts in zip(groups, *columns.values(), strict=True)
        ],
        [str, *[money] * len(columns), ratio],
        f"Contributions sum to the SCR and to the expected shortfall. One is not the {noun}'s SCR on its own.",
    )


def _metamodel(found: MetamodelSummary, scr: float) -> Section:
    number = formatter(scr)
    return Section(
        f"Error of {len(found['representatives'])} representatives, on {len(found['held_out'])} policies held out",
        ["scenarios", "bias", "standard error", "mean absolute error"],
        [
            [label, errors["bias"], errors["standard_error"], errors["absolute"]]
            for errors, label in ((found["overall"], "all"), (found["tail"], "near the VaR"))
        ],
        [str, "{:+.2%}".format, "{:.2%}".format, "{:.2%}".format],
        f"As shares of the mean value. In the SCR that bias is {number(found['scr_error'])}, with a standard error of "
        f"{number(found['scr_standard_error'])}. It is not subtracted, and leaves out misfit over the drivers.",
    )


def sections(result: ResultFields) -> Iterator[Section]:
    if values := result.value_distribution:
        number = formatter(max(map(abs, values.values())))
        note = caveat(result.method, "value_distribution")
        headings, row = ["", *values], ["value", *values.values()]
        yield Section("Value at the horizon", headings, [row], [str, *[number] * len(values)], note)
    if result.groups and len(result.groups) > 1:
        is_proxy_only = is_unchecked(result) or GROUPS_MISFIT in result.interval_omits
        yield _groups(
            result.groups, result.scr or 0.0, are_funds=bool(result.balance_sheet), is_proxy_only=is_proxy_only
        )
    if result.metamodel:
        yield _metamodel(result.metamodel, result.scr or 0.0)
