"""A table of quantiles is flat beyond its ends, so one that stops short of the level gives too low an SCR."""

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.units import units_of
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError

_TAIL = 0.1  # an end that leaves out this much does not try to describe that tail
_SLIGHT = 0.2  # of the chance beyond the level; gaps as small as this are not added up
_ROUNDING = 1e-9


def _gap(chances: Floats, *, is_loss: bool) -> tuple[str, float]:
    """Of a loss, the upper end counts. Of any other driver, each tail that the table describes may be the bad one."""
    gaps = {"lowest": float(chances[0]), "highest": float(1 - chances[-1])}
    tails = [end for end, gap in gaps.items() if gap < _TAIL - _ROUNDING or gap == min(gaps.values())]
    end = "highest" if is_loss else max(tails, key=gaps.__getitem__)
    return end, gaps[end]


def require_tables_to_reach(model: Model, level: float) -> None:
    """The years that the tables leave out must together be rarer than the level, or the SCR may lie among them."""
    drivers = Drivers.of(model)
    if drivers.stated_law is None or drivers.has_scenarios:
        return
    losses = {source for unit in units_of(model) or () if unit.fitted is None for source in unit.sources.values()}
    total, lines = 0.0, []
    for driver in drivers.stated_law.drivers:
        if driver.empirical is None or driver.empirical.probabilities is None:
            continue
        end, gap = _gap(driver.empirical.probabilities, is_loss=driver.name in losses)
        if gap > _SLIGHT * (1 - level) + _ROUNDING:
            total += gap
            value = driver.empirical.values[0 if end == "lowest" else -1]
            lines.append(f'The quantiles of "{driver.name}" say nothing of its {end} {gap:.2%}, beyond {value:g}.')
    if total > 1 - level + _ROUNDING:
        raise InputError(
            f"{' '.join(lines)} The level {level:g} allows 1 in {1 / (1 - level):,.0f} for all drivers together, so "
            "extend them. If a driver cannot go further, or does no harm there, set `bounded = true` in its `table`; "
            "or in `values`, repeat the last value with a probability of 1, or the first with 0."
        )
