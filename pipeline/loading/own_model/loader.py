"""Builds a user's model: from its job's folder, with a trial that shows what must travel, or from a store."""

import contextlib
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, TypeVar

from scrflow.pipeline.loading.own_model import sources
from scrflow.pipeline.loading.own_model.host import UsersHost
from scrflow.pipeline.loading.own_model.packing import FileKeys, Packing
from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.shipment import DATA, SOURCE, Shipment, text_of
from scrflow.pipeline.loading.own_model.watched import WatchedFiles
from scrflow.pipeline.schema.tables import suggest
from scrflow.pipeline.schema.values import from_json, to_json
from scrflow.storage.store.files import Files
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.turns import has_turn, turn
from scrflow.tasks.errors import InputError, ModelError

Found = TypeVar("Found")


def _path_here(value: str | PurePath, placement: Placement) -> str | PurePath:
    text, shipment = text_of(value), placement.shipment
    if (origin := shipment.paths.get(text)) is None:
        return value
    if origin.startswith(DATA):
        return str(placement.copy_of_input(origin, text))
    is_output_here = origin in shipment.outputs and Path(origin).parent.is_dir()
    path = Path(origin) if is_output_here else placement.locate(origin)
    if path == Path(value) or (isinstance(value, PurePath) and not text.startswith("~") and text != origin):
        return value
    if isinstance(value, PurePath):
        return type(value)(path)
    return f"{path}/" if text.endswith(("/", "\\")) else str(path)


def _with_paths(value: Any, placement: Placement) -> Any:
    if isinstance(value, dict):
        table = value.copy()
        for key, item in value.items():
            table[key] = _with_paths(item, placement)
        return table
    if isinstance(value, list | tuple | set | frozenset):
        return getattr(value, "_make", type(value))(_with_paths(item, placement) for item in value)
    return _path_here(value, placement) if isinstance(value, str | PurePath) else value


def _arguments(
    factory: Callable[..., Any], attribute: str, arguments: dict[str, Any], horizon: float
) -> dict[str, Any]:
    declared = inspect.signature(factory).parameters.values()
    named = {p.name: p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if "horizon" in named:
        arguments = arguments | {"horizon": horizon}
    elif horizon != 1:  # **keywords could swallow it, and give a one-year answer under another name
        raise InputError(
            f"risk.horizon: {attribute} has no `horizon` parameter, so it is taken to be a one-year "
            f"model; found {horizon:g}. Give it that parameter, or set the horizon to 1."
        )
    mistakes = [
        f"model.{name}: missing. {attribute} has no default for it."
        for name, parameter in named.items()
        if parameter.default is parameter.empty and name not in arguments
    ]
    if not any(p.kind == p.VAR_KEYWORD for p in declared):
        known = [name for name in named if name != "horizon"]
        mistakes += [f"model.{key}: unknown key. {suggest(key, known)}" for key in arguments if key not in named]
    if mistakes:
        raise InputError("\n".join(mistakes))
    return arguments


@dataclass(frozen=True)
class Factory:
    module: str
    attribute: str
    parameters: dict[str, Any]
    horizon: float
    is_installed: bool

    def _find(self, package: str) -> Callable[..., Any]:
        found: Any = importlib.import_module(f"{package}.{self.module}".lstrip("."))
        for name in self.attribute.split("."):
            if not hasattr(found, name):
                classes = [key for key, value in vars(found).items() if isinstance(value, type)]
                raise InputError(f"model.factory: {self.module} has no {name!r}. {suggest(name, classes, 'classes')}")
            found = getattr(found, name)
        if not callable(found):
            raise InputError(f"model.factory: {self.attribute} must be a class or a function that makes the model.")
        return found  # type: ignore[no-any-return]

    def make(self, placement: Placement) -> Any:
        """The model gets parameters of its own, just as it would from the store."""
        factory = self._find(placement.shipment.package)
        parameters = _with_paths(from_json(to_json(self.parameters)), placement)
        return factory(**_arguments(factory, self.attribute, parameters, self.horizon))


def refuse_from_within() -> None:
    if has_turn():
        raise InputError(
            "The model's file starts a run when it is imported. Put that call under "
            '`if __name__ == "__main__":`, or move the model to a file of its own.'
        )


@contextlib.contextmanager
def _before_any_work() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise InputError(str(error)) from None


def from_job(
    module: str,
    attribute: str,
    parameters: dict[str, Any],
    horizon: float,
    folder: Path,
    keys: FileKeys,
    trial: Callable[[Model], Found],
) -> tuple[Packing, Model, Found]:
    with turn():
        packing = Packing(module, parameters, keys, folder.resolve())
    shipment, inputs = packing.shipment, packing.inputs
    factory = Factory(packing.code.module, attribute, parameters, horizon, packing.code.kind == "installed")
    host = UsersHost(factory, Placement(shipment, inputs, is_fresh=True), inputs)
    host.modules.start_adopting()
    model = Model(host.build(), host)
    found = trial(model)
    with turn():
        packing.settle(host.watch, host.modules.stop_adopting())
        host.modules.archive(shipment.sources(inputs))
    host.placement.stamps = packing.stamps
    host.placement.unpack()
    host.watched = WatchedFiles(host.placement, host.watch)
    with _before_any_work():
        shipment.watched.update(host.watched.seal_first_trial())
    packing.note_written(host.watch.written)
    return packing, model, found


def _as_installed_here(package: str, shipment: Shipment, inputs: Mapping[str, bytes]) -> Shipment:
    """A process that lacks the package runs the store's copy. One that has it may keep it elsewhere."""
    with turn():
        here = sources.package_folder(package)
    if here is None:
        return shipment
    parcels, changed = dict(shipment.parcels), []
    for name, parcel in shipment.parcels.items():
        file = name.removeprefix(SOURCE)
        if parcel.role == "source" and PurePosixPath(file).parts[0] in (package, f"{package}.py"):
            parcels[name] = replace(parcel, origin=(here / file).as_posix())
            if not (here / file).is_file() or not parcel.holds(inputs[name], sources.read_source(here / file)):
                changed.append(file)
    if changed:
        raise InputError(f"model.factory: the installed {', '.join(changed)} is not the source of this run.")
    return replace(shipment, parcels=parcels, import_folders=[here.as_posix(), *shipment.import_folders[1:]])


def from_store(factory: Factory, shipment: Shipment, inputs: Mapping[str, bytes]) -> Model:
    refuse_from_within()
    if factory.is_installed:
        shipment = _as_installed_here(factory.module.partition(".")[0], shipment, inputs)
    placement = Placement(shipment, inputs)
    host = UsersHost(factory, placement, inputs)
    host.watched = WatchedFiles(placement, host.watch)
    with _before_any_work():
        host.watched.require_all()
        implementation = host.build()
        host.watched.check_opened(is_building=True)
    return Model(implementation, host)


def keep_reads(model: Model, files: Files) -> None:
    """From now on, the store is told of each further file that the model reads."""
    if isinstance(model.host, UsersHost) and model.host.watched is not None:
        model.host.watched.keep_in(files)
