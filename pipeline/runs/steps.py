"""Splits the change between two SCRs into steps, from the proxies in their stores."""

from typing import NamedTuple

from scrflow.pipeline.loading.listing import recipe_to_run
from scrflow.pipeline.loading.recipe import build
from scrflow.pipeline.methods.records import Step
from scrflow.pipeline.results.result import Result
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.schema.capital import CapitalTable
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.bridge import Side, bridge
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.capital.trial import base_point, require_loss_of_drivers, stated_base
from scrflow.tasks.capital.units import UnitsLoss, unit_ranges, units_of
from scrflow.tasks.drivers.of_model import given_scenarios
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.proxy.regression import Proxy

_OWN_NAMES = ("business", "dependence", "rest")
_ROUNDING = 1e-11  # of the SCR


class Run(NamedTuple):
    store: RunStore
    result: Result


class Split(NamedTuple):
    steps: list[Step] | None
    warnings: list[str]
    advice: list[str]


def _side(run: Run) -> Side:
    store, result = run
    model = build(recipe_to_run(store))
    assert result.level is not None and result.value0 is not None
    if units := units_of(model):
        base = base_point(model, model.names("drivers") or (), given_scenarios(model) or {})
        return Side(model, UnitsLoss(), result.level, base, unit_ranges(units))
    assert result.proxy is not None
    proxy, drivers = Proxy.from_document(result.proxy["fit"]), result.proxy["drivers"]
    require_loss_of_drivers(model, proxy.basis.drivers, result.value0, result.store)
    base = {driver["name"]: driver["base"] for driver in drivers}
    ranges = {driver["name"]: (driver["low"], driver["high"]) for driver in drivers}
    return Side(model, ProxyLoss(proxy, proxy.basis.drivers, result.value0), result.level, base, {"": ranges})


def _moved_bases(runs: tuple[Run, Run], sides: tuple[Side, Side]) -> list[str]:
    """If today's value is the same in both runs, it has not followed any base."""
    old, new = (stated_base(side.model) for side in sides)
    has_followed = runs[0].result.value0 != runs[1].result.value0
    return [name for name in sides[0].base if has_followed and name in old and name in new and old[name] != new[name]]


def _split(runs: tuple[Run, Run]) -> Split:
    sides = _side(runs[0]), _side(runs[1])
    if others := sorted(sides[0].base.keys() ^ sides[1].base.keys()):
        return Split(None, [], [f"The change is not split into steps, as only one run has {', '.join(others)}."])
    tables = [run.store.manifest.job.get("capital", {}).get("risks") for run in runs]
    risks = CapitalTable(risks=tables[1] or tables[0]).risks_of(tuple(sides[0].base))
    found = bridge(*sides, risks, _moved_bases(runs, sides))

    before, after = (run.result.scr or 0.0 for run in runs)
    changes = {f"{name} (risk)" if name in _OWN_NAMES else name: change for name, change in found.risks.items()}
    changes = {"business": found.business, **changes, "dependence": found.dependence}
    changes = {name: change if abs(change) > _ROUNDING * abs(after) else 0.0 for name, change in changes.items()}
    changes["rest"] = after - before - sum(changes.values())
    warnings = [
        f"The steps try the {name} run's proxy{f' of unit {unit}' if unit else ''} on the other's scenarios, and {text}"
        for name, by_unit in zip(("earlier", "later"), found.outside, strict=True)
        for unit, outside in by_unit.items()
        if (text := outside.warning())
    ]
    return Split([Step(name=name, change=change) for name, change in changes.items()], warnings, [])


def split_change(earlier: Run, later: Run) -> Split:
    """Of two runs that each have an SCR. A model that cannot be built here leaves the rest of the comparison whole."""
    if not all(run.result.proxy or run.result.units for run in (earlier, later)):
        return Split(None, [], ['The change is split into steps only if both runs hold proxies, from method "lsmc".'])
    try:
        with computing():
            return _split((earlier, later))
    except (InputError, ModelError) as error:
        return Split(None, [f"The change is not split into steps. {error}"], [])
