"""The change in the VaR from one model to another, when both have valued common scenarios on common paths.

Noise cancels only as far as the two estimates are made alike. So a small change is measured with the earlier model's
refit as the control variate of both. A large one is measured better with a refit for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.correction.estimate import CaseSample, Corrected, Refitted, corrected, deviations
from scrflow.tasks.correction.world import REPLICATES
from scrflow.tasks.estimate import jackknife_half_width
from scrflow.tasks.risk.paired import PairedFigure

_NEAR, _NEAR_SHARE = 2, 0.8  # that share of a tail must lie within the other's tail of so many times the chance
_FAR, _FAR_SHARE = 20, 0.995
_LEAST_RATIO = 0.8  # of the two VaRs, each less its median
_CANCELLED = 0.4  # of one figure's noise: with no more than this left, two are near enough for the first order
_MARGIN = 1.35  # a tail scale is the least of several measures, and a few skewed terms can hold most of the noise
_REACH, _FEWEST_NEAR, _PLAINLY = 3.0, 24, 2.5  # of the fit of a kink: bandwidths, scenarios and standard errors
_OF_A_KINK = 0.4  # the mean of |u| under the kernel


def has_the_tail(losses: Floats, other: Floats, level: float) -> bool:
    """Whether a sample aimed at the tail of `losses` would serve for the `other` losses of the same scenarios."""
    chance, sign = min(level, 1 - level), 1 if level >= 0.5 else -1
    in_tail = sign * losses[sign * other >= np.quantile(sign * other, 1 - chance)]
    near, far = np.quantile(sign * losses, np.maximum(1 - chance * np.array([_NEAR, _FAR]), 0))
    spreads = [np.ptp(np.quantile(sign * own, [0.5, 1 - chance])) for own in (losses, other)]
    is_as_wide = min(spreads) >= _LEAST_RATIO * max(spreads)
    return bool(is_as_wide and np.mean(in_tail >= near) >= _NEAR_SHARE and np.mean(in_tail >= far) >= _FAR_SHARE)


@dataclass(frozen=True)
class ValuedModel:
    """One model's sample.

    Attributes:
        refitted: Its proxy, refitted to the sample.
        controls: Gives a refit's losses on all of the model's real-world scenarios.
        base_loss: Whose error moves all its losses.
        value0: Today's value, which names any error of that.
    """

    level: float
    sample: CaseSample
    refitted: Refitted
    controls: Callable[[Refitted], Floats]
    base_loss: Figure
    value0: float

    def by(self, refitted: Refitted) -> Corrected:
        return corrected(self.level, self.sample, refitted, self.controls(refitted))

    @cached_property
    def own(self) -> Corrected:
        return self.by(self.refitted)

    def figure(self, found: Corrected) -> PairedFigure:
        """What is left of the inner bias is alike in models that are alike, and so counts as one error."""
        var, base = found.var, self.base_loss
        others = {"inner bias": var.sampled.half_width, f"today's value {self.value0!r}": base.sampled.half_width}
        return PairedFigure(var.sampled.value, var.refits + base.refits, other_bias=var.sampled.bias, others=others)

    def to_first_order(self, found: Corrected, scale: float) -> PairedFigure:
        """With the noise of its chance of a larger loss, turned into money by a given tail scale.

        A figure's own interval comes from a search for each end, whose chance results would not cancel in a pair.
        """
        of_sets, of_proxy = found.measured.terms[0]
        terms = deviations(of_sets.reshape(-1, REPLICATES).sum(axis=0), of_proxy / REPLICATES)
        seen = _MARGIN * terms * scale / min(self.level, 1 - self.level)
        moves = seen + deviations(found.unseen_terms) + self.base_loss.refits
        return replace(self.figure(found), moves=moves, other_bias=0.0)


def _smoothing_bias(before: ValuedModel, after: ValuedModel) -> float:
    """The estimator's kernel is exact for a parabola, and not for a kink, such as a hedge that is struck at the VaR.

    So the changes in the losses near the VaR are fitted by a parabola with a kink there. It counts if it is plain.
    """
    old, new, own = before.sample, after.sample, before.own
    _, rows, others = np.intersect1d(old.numbers, new.numbers, return_indices=True)
    gaps = (own.rows.losses[0, rows] - own.measured.proxy_var) / max(own.measured.bandwidth, 1e-100)
    if np.count_nonzero(near := np.abs(gaps) < _REACH) < _FEWEST_NEAR:
        return 0.0
    changes, gaps = (new.losses[0, others] - old.losses[0, rows])[near], gaps[near]
    design = np.column_stack([np.abs(gaps), np.ones(len(gaps)), gaps, gaps**2])
    weights = np.linalg.pinv(design)
    fit = weights @ changes
    error = float(np.linalg.norm(weights[0] * (changes - design @ fit)))
    return _OF_A_KINK * float(fit[0]) if abs(fit[0]) > _PLAINLY * error else 0.0


def change(before: ValuedModel, after: ValuedModel, *, shares_proxy: bool) -> tuple[PairedFigure, PairedFigure]:
    """Two figures whose difference is the change. If they do not share a proxy, their samples differ too."""
    start, apart = before.figure(before.own), after.figure(after.own)
    if not shares_proxy:
        return start, apart
    alike, scale = after.by(before.refitted), before.own.measured.scale
    pairs = [(start, apart), (start, after.figure(alike))]
    old, new = before.to_first_order(before.own, scale), after.to_first_order(alike, scale)
    if new.less(old).half_width < _CANCELLED * jackknife_half_width(old.moves):
        pairs = [(old, new)]
    start, found = min(pairs, key=lambda pair: pair[1].less(pair[0]).half_width)
    return start, replace(found, other_bias=found.other_bias + _smoothing_bias(before, after))
