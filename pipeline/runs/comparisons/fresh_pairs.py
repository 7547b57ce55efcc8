"""Pairs runs by valuing their models afresh, in this process and with no store.

A method that adapts its design gives two runs of one seed few common scenarios. And a proxy's misfit is in no store.
"""

from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.correction.figures import Figures, world_of
from scrflow.pipeline.methods.correction.questions import BASE, Sizing, of_case
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.today import today_half_width
from scrflow.pipeline.runs.comparisons.run import Run
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.correction.estimate import Refitted
from scrflow.tasks.correction.pairs import ValuedModel, change, has_the_tail
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.risk.paired import PairedFigure
from scrflow.tasks.valuers import valuer_of

_SEEN = 2**16  # scenarios on which two proxies' tails are compared
_FEWEST_SCENARIOS, _PATHS_PER_SCENARIO = 2**17, 4  # of those that only the proxy values


def can_be_valued(run: Run) -> bool:
    """Outside software is dear, and is asked only by a run."""
    if run.result.proxy is None:
        return False
    valuer = valuer_of(run.model)
    return valuer.can_be_asked and valuer.software is None


def _loss_model(run: Run) -> LossModel:
    result, problem = run.result, run.problem
    assert result.proxy is not None and result.value0 is not None
    loss = ProxyLoss.of(Proxy.from_document(result.proxy["fit"]), result.value0)
    base = {row["name"]: row["base"] for row in result.proxy["drivers"]}
    start = Start(result.value0, value0_error=today_half_width(result))
    return LossModel(problem.model, loss, base, {}, problem.level, None, start)


def _serves(proxy: LossModel, run: Run, own: LossModel) -> bool:
    """Whether another run's proxy finds this run's tail."""
    if proxy.base.keys() != own.base.keys():
        return False
    columns = run.problem.drivers.scenarios
    count = min(_SEEN, len(next(iter(columns.values())))) if columns else _SEEN
    state = world_of(run.problem, own).drawn(own.model, np.arange(count))
    losses, others = (found.loss(own.model, state, state)[0] for found in (proxy, own))
    return has_the_tail(losses, others, own.level)


def _valued(run: Run, proxy: LossModel, paths: int) -> ValuedModel:
    problem, question = run.problem, of_case(Case(), is_anchored=False)
    sizing = Sizing.within(problem)
    figures, size = Figures(problem, MemoryEngine(problem.model, problem.seed), proxy, sizing), sizing.of(paths / 1.25)
    figures.sizes = {BASE.key: size, question.key: size}
    figures.start([*sizing.needs(BASE, size), *sizing.needs(question, size)])
    wanted = max(_FEWEST_SCENARIOS, paths / _PATHS_PER_SCENARIO)
    sample, count = figures.sample(question), max(figures.pool(Case(), size), figures.valuations.scenarios(wanted))

    def controls(refitted: Refitted) -> Floats:
        return next(figures.valuations.columns(None, count, [refitted]))

    refitted = Refitted.of(figures.control(Case()), sample)
    return ValuedModel(problem.level, sample, refitted, controls, figures.base_loss(), proxy.start.value0)


def fresh_pair(before: Run, after: Run, paths: int) -> tuple[PairedFigure, PairedFigure]:
    """Two figures whose difference is the change, from about so many paths for each model."""
    old, new = _loss_model(before), _loss_model(after)
    shares_proxy = _serves(old, after, new)
    models = _valued(before, old, paths), _valued(after, replace(new, loss=old.loss) if shares_proxy else new, paths)
    return change(*models, shares_proxy=shares_proxy)
