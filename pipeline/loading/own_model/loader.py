"""Builds a user's model: from its job's folder, with a trial that shows what must travel, or from a store."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from scrflow.pipeline.loading.own_model import sources
from scrflow.pipeline.loading.own_model.factory import Factory, require_horizon_of_a_step
from scrflow.pipeline.loading.own_model.host import UsersHost
from scrflow.pipeline.loading.own_model.packing import FileKeys, Packing
from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.shipment import SOURCE, Shipment
from scrflow.pipeline.loading.own_model.watched import WatchedFiles
from scrflow.storage.store.files import Files
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.turns import has_turn, turn
from scrflow.tasks.errors import InputError, ModelError

Found = TypeVar("Found")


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
    if model.first_year:
        require_horizon_of_a_step(model.name, horizon)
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
