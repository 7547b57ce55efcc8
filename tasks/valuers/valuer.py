"""The questions that every valuer answers, and the valuers that take no requests: a Python model, files, a group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.capital.units import Unit
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.rows import ROW_LIMIT
from scrflow.tasks.outside.software import Software
from scrflow.tasks.proxy.idle import NEGLIGIBLE, idle_in_values
from scrflow.tasks.stage import Stage

WITHIN_NOISE = f"any effect is within their noise, and under {NEGLIGIBLE:.0%} of the spread of the values"


@dataclass(frozen=True)
class Limits:
    """Within which a method must plan. A row is one batch of one scenario's paths. The defaults limit nothing."""

    hand_offs: int | None = None
    """The most times that a run may stop and wait for answers."""
    rows: int | None = None
    """The most in a whole run, if the job allows fewer than a store can hold."""
    least_paths: int = 1
    """In a row."""
    is_deterministic: bool = False
    """Whether a scenario has one value, however many paths are asked for. A budget then counts valuations."""
    gives_only_means: bool = False
    """Whether its paths follow from a row's seed. A method then neither chooses their normals nor sees their values."""
    has_a_row_per_path: bool = False
    """Whether each path is a row of its own, which goes with its economic scenario. A batch is then a Sobol set."""

    @property
    def unit(self) -> str:
        """What a budget counts."""
        return "valuations" if self.is_deterministic else "paths"

    def in_two_halves(self, wanted: float, least: int) -> int:
        """A scenario's paths: about as many as are `wanted`, and a power of two times the `least` of a half."""
        return 1 if self.is_deterministic else least * power_of_two(wanted / least, 2)

    def passed_by(self, rows: int) -> str | None:
        """The limit in words, if a run may not have so many rows."""
        most = min(self.rows or ROW_LIMIT, ROW_LIMIT)
        limit = "model.max_rows is" if most < ROW_LIMIT else "the limit is"
        return f"{limit} {most:,}" if rows > most else None


class IdleDrivers(NamedTuple):
    """Drivers that move no value, in words for a warning."""

    names: Sequence[str]
    evidence: str
    remedy: str


class Valuer:
    """Gives scenarios their values: a Python model, a program, a person, files, or the units of a group.

    A method plans within its `limits`, and a run sets up what it needs. Neither asks which kind it is: a new kind
    is a subclass that overrides the answers in which it differs, and a line in `valuer_of`.

    Attributes:
        model: Whose scenarios it values. The model also turns a value into a loss.
        title: What messages call it.
        limits: On what it may be asked.
        can_be_asked: Whether it values scenarios of a method's choice. If not, there is only what it holds.
        held: The valuations that it has made already, for fitting and for validation.
        units: The parts whose losses add up to its own, each with a proxy from an earlier run.
        software: Where its requests go. The coordinator then keeps them, and checks the answers.
        runs_unattended: Whether a run reaches its end with nobody there, as it must on Slurm or without a store.
        loss_is_fall_in_value: Whether the loss is known to be today's value less a scenario's.
        follows_horizon: Whether `risk.horizon` can change its scenarios and values.
        fewer_drivers: How a user gives it fewer drivers.
    """

    title: str
    fewer_drivers: str
    limits = Limits()
    can_be_asked = True
    units: Sequence[Unit] = ()
    software: Software | None = None
    runs_unattended = True
    loss_is_fall_in_value = False
    follows_horizon = False

    def __init__(self, model: Model) -> None:
        self.model, self.held = model, model.given

    def shaped(self, stage: Stage, batches: int | None) -> Stage | None:
        """The stage in the only shape in which it can be valued, or None if any will do. `batches` are as asked."""
        return None

    def rows_of(self, stage: Stage) -> int:
        """That count against the limit."""
        return 0

    def require_repeatable(self) -> None:
        """Refuse a study, if the run cannot be made again and again with other seeds."""

    def idle_drivers(self) -> IdleDrivers | None:
        """Those that show in what it holds. None if it holds nothing."""
        if self.held is None:
            return None
        fitting = self.held.fitting
        assert fitting.values is not None
        names = idle_in_values(fitting.drivers, fitting.inputs, fitting.values)
        remedy = "Check that the software which valued them read that column."
        return IdleDrivers(names, f"in the fitting scenarios {WITHIN_NOISE}", remedy)

    def echo(self) -> list[str]:
        """Lines for the echo of the inputs."""
        return []

    def range_warnings(self, level: float) -> list[str]:
        """If scenarios that it cannot value are likely enough to move the quantile at this level."""
        return []


class ModelValuer(Valuer):
    """A Python model, which workers call on the normals that a method chooses."""

    title = "a Python model"
    follows_horizon = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.fewer_drivers = (
            f'List those that matter in the attribute `drivers` of {model.name}, or use method "nested" or "mlmc"'
        )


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
