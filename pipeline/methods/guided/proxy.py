"""The proxy that a finished guided run keeps, for its questions and for whatever reads its store."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from scrflow.pipeline.methods.findings import ProxySummary
from scrflow.pipeline.methods.forecast import sample_scenarios
from scrflow.pipeline.methods.guided.simulations import Found, Simulations
from scrflow.pipeline.methods.guided.stages import picture_stage
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.proxy_summary import proxy_summary
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.storage.store.manifest import digest
from scrflow.tasks.arrays import State
from scrflow.tasks.capital.loss import Point, as_state
from scrflow.tasks.drivers.space import Ranges
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.guided.design import emphasis
from scrflow.tasks.guided.final_fit import Known, final_fit, fitted_ranges, matching_loss
from scrflow.tasks.guided.fit import MOST_TERMS
from scrflow.tasks.guided.samples import Control, Valued
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.sampling.samplers import Random

_TRIAL_PATHS = 32
_SHOWN_TAIL = 0.001  # of the real world, on each side of a driver's curve
_BANDWIDTH = 0.3  # tail scales
_TOLERATED_GAP = 0.02  # of the SCR: what passing through today's value may cost the proxy's own SCR


@dataclass(frozen=True)
class KeptProxy:
    proxy: Proxy
    base: dict[str, float]
    seen: State
    """A sample of the real world."""
    summary: ProxySummary


def _today_at_base(problem: Problem, base: Point, value0: float) -> Known | None:
    """Today's value, if it is also the base scenario's. A year may lie between the two, so the paths must agree."""
    model = problem.model
    if problem.value0 is not None:
        return None
    if problem.valuer.limits.gives_only_means:
        return Known(problem.drivers.requested.base, value0)
    if (dimension := model.dimension("inner")) != model.dimension("today"):
        return None
    drawn = Random(0, "trial").outer(dimension, range(_TRIAL_PATHS))[:, None]
    refill = partial(np.copyto, z := drawn.copy(), drawn)
    try:
        state = problem.drivers.whole_state(as_state(base), problem.probe.state)
        of_base = model.inner(state, z, range(1), refill).sum(axis=0)
        refill()
        of_today = model.today(z, range(1), refill).sum(axis=0)
    except (InputError, ModelError):  # the drivers do not give a whole state, or not one that can occur
        return None
    return Known(base, value0) if np.abs(of_base - of_today).max() < 1e-9 * np.ptp(of_today) else None


def _own_scr(problem: Problem, proxy: Proxy, measurement: Measurement[Found]) -> float:
    """From the control's, which very many scenarios have measured, and from how the two differ in the tail sample."""
    found, findings = measurement.for_planning, measurement.findings
    assert findings.correction is not None
    control, own = (Control(p, findings.value0).losses(problem.model, found.sample.state) for p in (found.proxy, proxy))
    var = findings.correction["proxy_scr"]
    bandwidth = _BANDWIDTH * found.measured.scale + 1e-9 * float(np.abs([control, own]).max()) + 1e-100
    return matching_loss(control, own, found.sample.chances, var, bandwidth)


def _usual_ranges(fitted: Ranges, seen: State, base: Point) -> Ranges:
    """A skewed driver has a few scenarios very far out, and the noise there would fill its curve."""
    found = {}
    for name, (least, most) in fitted.items():
        low, high = np.quantile(seen[name].astype(np.float64), [_SHOWN_TAIL, 1 - _SHOWN_TAIL]).clip(least, most)
        found[name] = (min(float(low), base[name]), max(float(high), base[name])) if low < high else (least, most)
    return found


def kept_proxy(
    simulations: Simulations, samples: Sequence[Valued], degree: int | None, measurement: Measurement[Found]
) -> KeptProxy:
    """It adds no stage. The last of the `samples` must have the true level."""
    problem, engine, findings = simulations.problem, simulations.engine, measurement.findings
    seen = sample_scenarios(problem, engine, picture_stage(problem)).state
    base, weights = problem.drivers.base(seen), [emphasis(problem.model, sample, None) for sample in samples]
    fit = partial(final_fit, measurement.for_planning.proxy, samples, weights, problem.drivers.names, degree, seen)

    def gap(proxy: Proxy) -> float:
        return abs(_own_scr(problem, proxy, measurement) - findings.scr)

    def choose() -> Proxy:
        """Where the value has a spike at the base, a polynomial that passes through it is bent in the tail too."""
        proxy, tolerated = fit(known := _today_at_base(problem, base, findings.value0)), _TOLERATED_GAP * findings.scr
        if known is None or gap(proxy) <= abs(tolerated):
            return proxy
        free = fit(None)
        return proxy if gap(proxy) <= gap(free) + abs(tolerated) else free

    # A further round or a corrected answer changes the values, and so calls for a new fit.
    mark = digest(np.concatenate([[findings.value0], *(sample.values.ravel() for sample in samples)]).tobytes())[:8]
    proxy = Proxy.from_document(
        engine.decide(simulations.stages.name(f"kept proxy {mark}"), lambda: choose().document())
    )
    summary = proxy_summary(
        proxy,
        base,
        ranges := fitted_ranges(samples, weights, base),
        basis="hermite" if degree else "adaptive",
        design="guided",
        scenarios=sum(map(len, weights)),
        terms=len(proxy.basis.degrees),
        at_limit=not degree and len(proxy.basis.degrees) == MOST_TERMS,
        shown=_usual_ranges(ranges, seen, base),
    )
    summary["scr"] = _own_scr(problem, proxy, measurement)
    return KeptProxy(proxy, base, seen, summary)
