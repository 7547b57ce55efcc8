"""The reverse stress test: the result's `reverse_stress`."""

import contextlib
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import Findings, ReverseScenario, ReverseStress
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import Problem, Reverse
from scrflow.pipeline.methods.reverse import KEY, out_of_reach, reverse_stress, surface_of
from scrflow.tasks.arrays import count_of
from scrflow.tasks.correction.reverse.normals import Normals
from scrflow.tasks.correction.reverse.search import plain_draws
from scrflow.tasks.correction.reverse.trial import largest_short_of, rough_value0
from scrflow.tasks.errors import ImpureModelError, InputError, ModelError

_MOST_NORMALS = 1024  # a search takes the slope in each


def _is_fall_in_value(problem: Problem) -> bool:
    """Whether the model's loss is today's value less a scenario's."""
    model, state = problem.model, problem.probe.sample[0]
    if not state:
        return False
    values = np.linspace(-3.0, 5.0, count_of(state)) * (size := abs(problem.value0 or 1.0))
    with contextlib.suppress(ModelError):  # it need not take values that it could never have
        return np.allclose(model.loss(state, values, size, range(len(values))), size - values, 1e-9, 1e-9 * size)
    return False


def _why_unknown(problem: Problem) -> str | None:
    """Why today's value cannot stand for own funds, if it cannot."""
    if (is_own_funds := problem.model.part("value_is_own_funds")) is False:
        return "its items are all liabilities"
    if is_own_funds or _is_fall_in_value(problem):
        return None
    return "its loss is not simply the fall in its value"


def _own_funds(problem: Problem, risk_margin: float) -> float | None:
    """After the risk margin. None if they rest on today's value, and that is still to be found."""
    if problem.own_funds is None and not problem.awaits_own_funds and (reason := _why_unknown(problem)):
        raise InputError(
            f"{KEY}: `true` asks for a loss of all own funds, and those of {problem.model.name} are not known, since "
            f"{reason}. Give capital.own_funds, or an amount in place of `true`."
        )
    if (before_margin := problem.early_own_funds) is None:
        return None
    if (own_funds := before_margin - risk_margin) <= 0:
        raise _no_funds(f"{own_funds:,.6g}")
    return own_funds


def _no_funds(shown: str) -> InputError:
    return InputError(
        f"{KEY}: own funds are {shown} today, so there are none to lose. Give an amount in place of `true`."
    )


def _try(problem: Problem, amount: float | None, risk_margin: float) -> None:
    """A few paths of a Python model can show that there are no own funds, or that no scenario comes near the amount."""
    probe, valuer = problem.probe, problem.valuer
    if not valuer.can_be_asked or valuer.software or valuer.units or probe.has_costly_paths:
        return
    try:
        value0, error = rough_value0(problem.model)
        own_funds = value0 - risk_margin
        if amount is None and own_funds + error <= 0:
            raise _no_funds(f"about {own_funds:,.3g}")
        largest = largest_short_of(Normals(problem.model, probe.state), amount or own_funds - error, value0, error)
    except ImpureModelError:
        raise
    except ModelError:  # the trial goes further out than the run may need to
        return
    if largest is not None:
        raise InputError(out_of_reach(problem, amount or own_funds, largest, "in a trial with few paths"))


def checked_reverse(problem: Problem, method: str, plan: LossPlan | None, risk_margin: float) -> Reverse | None:
    if problem.capital is None or not (asked := problem.capital.reverse_stress):
        return None
    if plan is None:
        raise InputError(
            f'{KEY}: it searches a proxy, and method {method} holds none. Set method.name to "guided" or "lsmc".'
        )
    if problem.drivers.has_scenarios:
        raise InputError(
            f"{KEY}: the real-world scenarios are given, and say nothing of how likely any other one is. Give each "
            "driver a distribution in their place, or value the scenarios that you fear as capital.stresses."
        )
    if (dimension := Normals(problem.model, problem.probe.state).dimension) > _MOST_NORMALS:
        raise InputError(
            f"{KEY}: the real world of {problem.model.name} takes {dimension:,} normals, and a search can take "
            f"{_MOST_NORMALS:,}. Draw it in fewer steps, or remove the key."
        )
    amount = _own_funds(problem, risk_margin) if asked is True else float(asked)
    if amount is not None or not problem.awaits_own_funds:
        _try(problem, amount, risk_margin)
    return Reverse(amount, risk_margin)


def with_reverse_stress(problem: Problem, answers: Answerer, findings: Findings) -> Findings:
    if problem.asked.reverse is None:
        return findings
    assert problem.capital is not None
    found, advice = reverse_stress(problem, answers), list(findings.advice)
    scenarios = [
        ReverseScenario(
            drivers=cause.drivers,
            distance=cause.distance,
            valued_loss=cause.loss.value,
            valued_loss_interval=list(cause.loss.interval),
        )
        for cause in found.causes
    ]
    normals = surface_of(problem, answers.proxy).normals
    seen = normals.drawn(plain_draws(normals.dimension))
    result = ReverseStress(
        loss=found.amount,
        chance=found.chance.value,
        chance_interval=list(found.chance.interval),
        scenarios=scenarios,
        base=dict(answers.base),
        deviations={name: float(np.std(seen[name].astype(np.float64))) for name in answers.base},
    )
    if problem.capital.reverse_stress is True and answers.start.own_funds is None:
        advice.append(
            f"The reverse stress takes today's value, {found.amount:,.6g}, as own funds, since the model's loss is the "
            "fall in that value. If they differ, give capital.own_funds."
        )
    return replace(findings, reverse_stress=result, warnings=findings.warnings + found.warnings, advice=advice)
