"""Tables about the proxy."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from scrflow.pipeline.sections import Section
from scrflow.pipeline.sections.numbers import formatter

if TYPE_CHECKING:
    from scrflow.pipeline.result import Result

_SHORT = "{:.4g}".format


def _drivers(proxy: dict[str, Any], *, has_scr: bool) -> Section:
    note = "A swing is how far the value moves over a driver's range, with the others at their base."
    if proxy["outside"] is not None:
        note += f" The SCR is from {proxy['forecast']:,} real-world scenarios."
    if not has_scr:
        note += " There is no SCR, since the drivers have no real-world distribution."
    drivers = sorted(proxy["drivers"], key=lambda driver: -driver["swing"])
    plain = proxy["design"] == "real-world" and proxy["basis"] != "adaptive"
    return Section(
        f"Proxy: {proxy['terms']} {proxy['basis']} terms of degree up to {proxy['degree']}",
        ["driver", "base", "fitted from", "to", "swing"],
        [[driver[key] for key in ("name", "base", "low", "high", "swing")] for driver in drivers],
        [str, *[_SHORT] * 4],
        note,
        terminal_rows=0 if plain else 15,
    )


def _validation(validation: dict[str, Any]) -> Section:
    keys = ("name", "points", "mean_error", "mean_absolute_error", "rms_error", "worst_error")
    limits = ", ".join(f"{check['measure']} {check['limit']:.3g}" for check in validation["sets"][0]["checks"])
    return Section(
        f"Validation: {'PASS' if validation['passed'] else 'FAIL'}",
        ["set", "points", "bias", "mean absolute", "rms", "worst", "verdict"],
        [[*(found[key] for key in keys), "pass" if found["passed"] else "fail"] for found in validation["sets"]],
        [str, "{:,}".format, "{:+.3g}".format, *["{:.3g}".format] * 3, str],
        f"Errors are the proxy less the full valuation. The limits, after allowing for noise, are {limits}.",
        terminal_rows=30,
    )


def _what_if(rows: list[dict[str, Any]]) -> Section:
    return Section(
        "What if",
        ["change", "SCR", "95% from", "to", "shortfall", "value today"],
        [[row["change"], row["scr"], *row["interval"], row["expected_shortfall"], row["value0"]] for row in rows],
        [str, *[formatter(max(abs(row["scr"]) for row in rows))] * 5],
        "Each row makes one change, and comes from the same fit. A validation covers the job's own SCR region only.",
        terminal_rows=50,
    )


def sections(result: "Result") -> Iterator[Section]:
    if result.proxy:
        yield _drivers(result.proxy, has_scr=result.scr is not None)
        if losses := result.proxy["losses"]:
            yield Section(
                "Quantiles of the fitted loss",
                ["level", "loss"],
                list(zip(losses["levels"], losses["quantiles"], strict=True)),
                ["{:.0%}".format, _SHORT],
                f"From {losses['scenarios']:,} of the real-world scenarios.",
                terminal_rows=0,
            )
    if result.validation:
        yield _validation(result.validation)
    if result.what_if:
        yield _what_if(result.what_if)
