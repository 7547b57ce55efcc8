"""Tables of the named stresses and of the reverse stress."""

from collections.abc import Iterator

from scrflow.pipeline.methods.findings import ReverseStress, StressRow
from scrflow.pipeline.results.fields import ResultFields, titled
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, significant

_MOST_LEVELS = 3  # of a stress, that its row spells out


def _levels(drivers: dict[str, float]) -> str:
    shown = [f"{name} = {value:g}" for name, value in drivers.items()]
    more = len(shown) - _MOST_LEVELS
    return ", ".join(shown) if more <= 0 else f"{', '.join(shown[:_MOST_LEVELS])} and {more} more"


def _named(rows: list[StressRow], result: ResultFields) -> Section:
    number = formatter(10 * max(abs(end) for row in rows for end in row["loss_interval"]))
    return Section(
        titled("Stresses", result),
        ["stress", "loss", "95% from", "to", "drivers"],
        [[row["name"], row["loss"], *row["loss_interval"], _levels(row["drivers"])] for row in rows],
        [str, *[number] * 3, str],
        "Each is the loss with these drivers at these levels and the others at their base, less the loss at the base.",
        terminal_rows=50,
    )


def _by_item(rows: list[StressRow]) -> Section:
    table = [
        [row["name"], item, change, *row["items_interval"][item]]
        for row in rows
        for item, change in row.get("items", {}).items()
    ]
    number = formatter(10 * max(abs(end) for row in rows for end in row["loss_interval"]))
    note = "Each item's change from the base, over all funds. Times their weights, they sum to minus the loss."
    return Section(
        "Stresses by item", ["stress", "item", "change", "95% from", "to"], table, [str, str, *[number] * 3], note
    )


def _odds(chance: float) -> str:
    return f"1 in {float(f'{1 / chance:.2g}'):,.0f}" if 0 < chance < 0.1 else ""


def _chance(found: ReverseStress, result: ResultFields) -> Section:
    return Section(
        titled("Reverse stress", result),
        ["", "loss", "chance of losing more", "95% from", "to"],
        [[_odds(found["chance"]), found["loss"], found["chance"], *found["chance_interval"]]],
        [str, formatter(10 * found["loss"]), *["{:.3g}".format] * 3],
        "The chance is over the horizon. So far out, it is only as good as the tails of the drivers' distributions.",
    )


def _names(found: ReverseStress) -> list[str]:
    return [f"scenario {number + 1}" for number in range(len(found["scenarios"]))]


def _scenarios(found: ReverseStress, result: ResultFields) -> Section:
    pairs = zip(_names(found), found["scenarios"], strict=True)
    return Section(
        titled("Likeliest scenarios with that loss", result),
        ["", "distance", "loss", "95% from", "to"],
        [[name, own["distance"], own["valued_loss"], *own["valued_loss_interval"]] for name, own in pairs],
        [str, "{:.2f}".format, *[formatter(10 * found["loss"])] * 3],
        "Each is a distinct cause. Its distance from the centre of the real world is in standard deviations, and the "
        "nearest is the likeliest. If the loss jumps past the amount, the scenario lies just beyond the jump.",
    )


def _drivers(found: ReverseStress) -> Section:
    base, scenarios = found["base"], [own["drivers"] for own in found["scenarios"]]

    def moved(name: str) -> float:
        return max(abs(own[name] - base[name]) for own in scenarios) / (found["deviations"][name] or 1.0)

    return Section(
        "Drivers in those scenarios",
        ["driver", "base", *_names(found)],
        [[name, base[name], *(own[name] for own in scenarios)] for name in sorted(base, key=moved, reverse=True)],
        [str, *[significant] * (1 + len(scenarios))],
        "Those that move furthest for their standard deviation come first.",
    )


def sections(result: ResultFields) -> Iterator[Section]:
    if result.stresses:
        yield _named(result.stresses, result)
        if any("items" in row for row in result.stresses):
            yield _by_item(result.stresses)
    if found := result.reverse_stress:
        yield from (_chance(found, result), _scenarios(found, result), _drivers(found))
