"""A table of quantiles is flat beyond its ends, so one that stops short of the level gives too low an SCR."""

from scrflow.tasks.capital.units import units_of
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError

_TAIL = 0.1  # an end that leaves out this much does not try to describe that tail
_ROUNDING = 1e-9


def require_tables_to_reach(model: Model, level: float) -> None:
    """Of a loss, the upper end counts. Of any other driver, each tail that the table describes may be the bad one."""
    space = model.part("driver_space")
    if not isinstance(space, DriverSpace) or model.has("real_world_scenarios"):
        return
    losses = {source for unit in units_of(model) or () if unit.fitted is None for source in unit.sources.values()}
    for driver in space.drivers:
        if driver.empirical is None or (chances := driver.empirical.probabilities) is None:
            continue
        gaps = {"lowest": float(chances[0]), "highest": float(1 - chances[-1])}
        tails = [end for end, gap in gaps.items() if gap < _TAIL - _ROUNDING or gap == min(gaps.values())]
        for end in ["highest"] if driver.name in losses else tails:
            if gaps[end] > 1 - level + _ROUNDING:
                value = driver.empirical.values[0 if end == "lowest" else -1]
                raise InputError(
                    f'The quantiles of driver "{driver.name}" say nothing of its {end} {gaps[end]:.2%}, beyond '
                    f"{value:g}, and the level {level:g} needs them to 1 in {1 / (1 - level):,.0f}. Extend them. If "
                    "the driver cannot go further, or does no harm there, set `bounded = true` in its `table`; or in "
                    f"`values`, repeat that value with a probability of {0 if end == 'lowest' else 1}."
                )
