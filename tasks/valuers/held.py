"""Valuers that cannot be asked. A run has only what they hold."""

from collections.abc import Sequence

from scrflow.tasks.capital.units import Unit
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.valuers.valuer import IdleDrivers, Valuer


class FileValuer(Valuer):
    """Files of valuations that were made elsewhere."""

    title = "an external model"
    fewer_drivers = "List the columns that matter in model.drivers"
    can_be_asked = False
    loss_is_fall_in_value = True

    def require_repeatable(self) -> None:
        raise InputError("model.name: an external model's valuations are given, so there is nothing to repeat.")


class UnitsValuer(Valuer):
    """A group. Its units' proxies give each scenario a loss, so there is nothing to value."""

    title = "a group"
    fewer_drivers = "Keep fewer in model.risk_drivers"
    can_be_asked = False

    def __init__(self, model: Model, units: Sequence[Unit]) -> None:
        super().__init__(model)
        self.units = units

    def idle_drivers(self) -> IdleDrivers:
        used = {source for unit in self.units for source in unit.sources.values()}
        unused = [name for name in Drivers.of(self.model).names if name not in used]
        remedy = "If a unit has it under another name, say so in that unit's `drivers`. Otherwise add a unit for it."
        return IdleDrivers(unused, "no unit of the group uses it", remedy)
