"""The result of a guided run: its figures, their errors by component, and every choice that the data made."""

import math
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import DataChoice, Findings, LevelRow, ProxyCorrection
from scrflow.pipeline.methods.guided.simulations import Found, Simulations
from scrflow.pipeline.methods.guided.stages import GuidedRound, picture_stage
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.pipeline.methods.today import Today, risk_findings
from scrflow.tasks.estimate import t95
from scrflow.tasks.guided.design import noise_of
from scrflow.tasks.risk.losses import LossSample

_WORRYING_SHARE = 0.2  # of the tail's chance: if so common an event could have been missed, the result warns
_UNCONFIRMED = "Fresh scenarios have not confirmed it: the data before the last round foresaw a wider interval."


def _choices(rounds: list[GuidedRound], found: Found) -> list[DataChoice]:
    last, measured, pooled = rounds[-1], found.measured, found.pooled
    generation, own = last.generation, rounds[last.generation.number - 1 :]
    proxy, screenings = generation.aim.control.proxy, [plan.screening for plan in own if plan.screening]
    steps = ", ".join(map(str, proxy.steps))
    rows: list[tuple[str, float | str, str]] = [
        ("rounds", len(rounds), "Until the tolerance is confirmed or the budget spent"),
        ("rounds in the estimate", len(own), "Those since the proxy was last fitted"),
        (
            "terms of the proxy",
            proxy.rank,
            "Added one by one while each gains plainly, unless a degree is set",
        ),
        ("steps of the proxy", steps or "none", "Where the residuals plainly jump at a threshold"),
        ("centres of the tail", len(generation.aim.mixture.centres), "One, unless the tail has several sides"),
        ("centres of events", len(generation.aim.screening.centres), "Where events that the proxy lacks were met"),
        (
            "multiple of the reference",
            generation.multiple,
            "By regression on earlier samples; 0 if pairing gains nothing",
        ),
        ("paths for a scenario", generation.paths, "The least forecast error for the cost"),
        ("sets in the tail sample", sum(plan.sets for plan in own), "The same"),
        ("paths from today", last.today, "The same"),
        ("paths from the reference", last.reference, "The same"),
        ("scenarios screened", sum(part.scenarios for part in screenings), "The same; a third of the paths or more"),
        ("paths for screening one", screenings[0].paths if screenings else 0, "Enough to show a jump to the SCR"),
        ("suspects valued afresh", int(np.count_nonzero(pooled.inclusions)), "By priority sampling"),
        ("scenarios valued by the proxy", found.outer, "Doubled until their error is small beside the others"),
        ("offset of the proxy", measured.offset, "Its median error near the SCR"),
        ("tail scale", measured.scale, "The distance over which the chance of a larger loss changes by a factor of e"),
        ("bandwidth", measured.bandwidth, "About 0.3 tail scales, or less where a narrower one disagrees"),
        ("inner bias removed", measured.inner_bias, "The SCR from half of the paths, less that from all"),
    ]
    return [DataChoice(name=name, value=value, rule=rule) for name, value, rule in rows]


def _levels(last: GuidedRound, found: Found) -> list[LevelRow]:
    pooled, paths = found.pooled, last.generation.paths
    suspects = int(np.count_nonzero(pooled.inclusions))
    shapes = [
        ("proxy", found.outer, 0, 0),
        ("tail sample", len(found.sample.chances) - suspects, paths, sum(s.inner_paths for s in pooled.tail_stages)),
        (
            "suspects",
            suspects,
            last.generation.suspect_paths,
            sum(stage.inner_paths for stage in pooled.suspect_stages),
        ),
    ]
    return [
        LevelRow(level=name, scenarios=count, paths=each, mean=mean, variance=variance * count, cost=cost)
        for (name, count, each, cost), (mean, variance) in zip(shapes, found.measured.levels, strict=True)
    ]


def _pairing_gain(simulations: Simulations, last: GuidedRound, found: Found) -> float:
    """By which pairing has cut the variance of a loss near the SCR."""
    if not last.generation.multiple:
        return 1.0
    noise = noise_of(simulations.problem.model, last.generation.aim, found.pooled.samples[0], last.generation.multiple)
    return min((noise.alone / max(noise.paired, 1e-3 * noise.alone, 1e-100)) ** 2, 1e6)


def _today(last: GuidedRound, found: Found) -> Today:
    anchor = found.anchor
    assert anchor.value0 is not None
    if anchor.today is None:
        return Today(anchor.value0)
    half_width = anchor.half_width(1.0, 0.0)
    return Today(anchor.value0, half_width / t95(max(len(anchor.today.counts) - 1, 1)), half_width, last.today)


def measurement_of(simulations: Simulations, rounds: list[GuidedRound], found: Found) -> Measurement[Found]:
    problem, last, measured = simulations.problem, rounds[-1], found.measured
    var, today, missed = found.var, _today(last, found), found.missed
    is_swamped = measured.noise > measured.scale and found.errors["inner bias"] > abs(var.value) / 100
    warnings = []
    if is_swamped:
        warnings.append(
            "Inner noise is too large here for all its bias to be removed. What is left tends to make the SCR too "
            "high, and the interval is stretched for it. Raise method.budget."
        )
    if missed > _WORRYING_SHARE * min(problem.level, 1 - problem.level):
        warnings.append(
            f"The paths were too few to look for rare events: one with a chance of {100 * missed:.2g}% could have "
            "been missed, and the SCR would then be too low. The interval allows for it. Raise method.budget."
        )
    control = last.generation.aim.control
    of_proxy = measured.proxy_var + found.slopes[1] * (today.value - control.value0)
    others = Findings(
        inner_paths=last.spent - today.paths,
        errors=found.errors,
        effective_sample_size=measured.effective_size,
        pairing_gain=_pairing_gain(simulations, last, found),
        choices=_choices(rounds, found),
        levels=_levels(last, found),
        correction=ProxyCorrection(
            proxy_scr=of_proxy,
            amount=var.value - of_proxy,
            scr=var.value,
            interval=list(var.interval),
            points=len(found.sample.chances),
        ),
        interval_covers=["outer sampling", "proxy misfit", "inner noise", *([] if is_swamped else ["inner bias"])],
        interval_omits=["inner bias"] if is_swamped else [],
        warnings=warnings,
        missed_event_chance=missed,
        missed_event_scr=var.value + found.reach,
    )
    findings = risk_findings(problem, today, var, found.shortfall, others)
    doubts = {
        f"An event that the run could have missed would raise the SCR by {found.reach:.3g}.": found.reach,
        _UNCONFIRMED: math.inf if last.forecast is None else last.forecast,
    }
    # The proxy's level is noisy, and the tail sample has measured it.
    error = found.slopes[1] * (control.value0 - today.value) + measured.offset
    level_error = error / found.slopes[0] if abs(found.slopes[0]) > 1e-3 else 0.0
    picture = LossSample(picture_stage(problem), control.proxy.shifted(level_error), today.value, problem.drivers.names)
    return Measurement(
        findings, picture, replace(today, loss_half_width=found.errors["reference and today"]), found, doubts
    )
