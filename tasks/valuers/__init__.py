"""What gives scenarios their values. The kinds are told apart here, and all other code asks the valuer."""

from scrflow.tasks.capital.units import units_of
from scrflow.tasks.contract.model import Model
from scrflow.tasks.valuers.software import PersonValuer, ProgramValuer
from scrflow.tasks.valuers.valuer import FileValuer, ModelValuer, UnitsValuer, Valuer


def valuer_of(model: Model, hand_offs: int | None = None) -> Valuer:
    """`hand_offs` are the most that the job allows, if it says."""
    if model.takes_requests:
        software = model.part("software")
        return ProgramValuer(model, software) if software.command else PersonValuer(model, software, hand_offs)
    if model.given:
        return FileValuer(model)
    if units := units_of(model):
        return UnitsValuer(model, units)
    return ModelValuer(model)
