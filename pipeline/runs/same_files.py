"""Whether the files of a user's model are those that a store's blocks were computed from."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.seals import Seal, change, sha256
from scrflow.pipeline.loading.own_model.shipment import DATA, FOLDER, LISTED, SOURCE, Parcel, Shipment
from scrflow.pipeline.loading.own_model.sources import source_text
from scrflow.pipeline.loading.own_model.watched import late_reads
from scrflow.pipeline.loading.recipe import Recipe
from scrflow.storage.readers.text import first_few
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError

_NAMES_SHOWN = 5


def described(name: str, key: str = "") -> str:
    """An input, by its name in a store."""
    kind, _, path = name.partition(":")
    if name.startswith(DATA):
        return f"the input file of model.{path}"
    noun = "the model's source file" if name.startswith(SOURCE) else f"the {kind}"
    return f"{noun} {path}" + (f" of model.{key}" if key and key != LISTED else "")


def _unshipped(shipment: Shipment, origin: str, what: str) -> str:
    return f"the file {shipment.label(origin)}, which the model reads and files.ship does not list, {what}"


class _Comparison:
    def __init__(self, store: RunStore, recipe: Recipe, shipment: Shipment) -> None:
        self._store, self._manifest, self._inputs, self._new = store, store.manifest, recipe.inputs, shipment
        self._old = Shipment.from_document(self._manifest.model.recipe.get("shipment", {}))
        self._here = functools.partial(shipment.as_here, self._old.working_folder)
        self._old_outputs = set(map(self._here, self._old.outputs))

    @functools.cached_property
    def _stored(self) -> dict[str, bytes]:
        with contextlib.suppress(InputError):  # they are damaged, and about to be mended from the files
            return self._store.inputs()
        return {}

    def _is_output(self, name: str, parcel: Parcel) -> bool:
        return parcel.origin in self._old_outputs or self._is_late_output(name, parcel)

    def _is_late_output(self, name: str, parcel: Parcel) -> bool:
        """A parameter's file or folder that the model is not seen to read, and that was empty or absent at first."""
        is_unread = parcel.role == "named" and parcel.key != LISTED and not parcel.is_read
        old = self._old.parcels.get(name)
        if not is_unread or name in self._manifest.fingerprint or (old is not None and old.role != "spare"):
            return False
        could_have_travelled = name.startswith(DATA) or not self._manifest.is_study
        return could_have_travelled and not self._was_left(parcel.origin)

    def _was_left(self, origin: str) -> bool:
        return any(Path(origin).is_relative_to(self._here(left)) for left in self._old.left)

    @functools.cached_property
    def _held(self) -> set[Path]:
        """The files that the store holds. If its copy is damaged, their folders stand for them."""
        parcels = self._old.parcels.values()
        origins = self._old.held(self._stored) if self._stored else {p.origin for p in parcels if p.role != "spare"}
        return {Path(self._here(origin)) for origin in origins}

    def _was_held(self, path: Path) -> bool:
        return path in self._held or (not self._stored and not self._held.isdisjoint(path.parents))

    def _is_no_input(self, origin: str) -> bool:
        return self._new.is_left(Path(origin)) or origin in self._new.outputs

    def _may_be_new(self, name: str, parcel: Parcel) -> bool:
        """The model may have had it all along, though the store did not."""
        is_unknown = self._manifest.is_study or parcel.key == LISTED
        return self._was_left(parcel.origin) or (is_unknown and not name.startswith(DATA))

    def _may_be_gone(self, name: str, parcel: Parcel) -> bool:
        """The job leaves it alone now, or it no longer travels and is there as it was."""
        path = Path(origin := self._here(parcel.origin))
        is_read = any(Path(file).is_relative_to(path) for file in self._new.watched)
        if self._is_no_input(origin) or (
            self._manifest.is_study and not is_read and not name.startswith((SOURCE, DATA))
        ):
            return True
        if name.startswith(FOLDER):
            return name in self._stored and path.is_dir() and not folders.changed_members(path, self._stored[name], [])
        return sha256(path) == parcel.sha256

    def _change(self, name: str, parcel: Parcel) -> str:
        """Of an input whose bytes are not those in the store. Empty if it stands for the same files."""
        if not name.startswith(FOLDER) or name not in self._stored:
            return "has changed"
        folder = Path(parcel.origin)
        paths = [folder / member for member in folders.names(self._inputs[name])]
        changed = folders.changed_members(folder, self._stored[name], paths)
        return f"has changed, in {first_few(changed, _NAMES_SHOWN)}" if changed else ""

    def _of_parcels(self) -> Iterator[tuple[str, str]]:
        differing = self._store.differing_inputs(self._inputs)
        for name, parcel in self._new.parcels.items():
            if parcel.role == "spare" or self._is_output(name, parcel):
                continue
            if name in differing and (what := self._change(name, parcel)):
                yield name, f"{described(name, parcel.key)} {what}"
            elif name not in self._manifest.inputs and not self._may_be_new(name, parcel):
                yield name, f"{described(name, parcel.key)} is new"
        for name, parcel in self._old.parcels.items():
            if parcel.role != "spare" and name not in self._new.parcels and not self._may_be_gone(name, parcel):
                is_there = Path(self._here(parcel.origin)).exists() and not name.startswith(DATA)
                yield name, f"{described(name, parcel.key)} {'has changed' if is_there else 'is gone'}"

    def _would_have_shown(self, origin: str) -> bool:
        """Whether the store would know of this file, had the model read it all along."""
        path, label = Path(origin), self._new.label(origin)
        if self._manifest.is_study or origin in self._old_outputs or self._was_left(origin):
            return False
        if self._old.is_fully_watched:
            return self._new.is_near(path)
        had_room = not any("files.ship" in warning for warning in self._manifest.model.recipe["warnings"])
        return had_room and label != origin and folders.is_member(Path(self._new.working_folder), path)

    def _of_watched(self) -> Iterator[tuple[str, str]]:
        first = {self._here(origin): seal for origin, seal in self._old.watched.items()}
        late = list(late_reads(self._store.files, self._new))
        for origin, seal in [*first.items(), *late]:
            path = Path(origin)
            is_missed = self._new.is_near(path) and path.parent.is_dir()  # otherwise the model says so, if it needs it
            is_due = path.exists() or (not self._manifest.is_study and (origin in first or is_missed))
            if is_due and not self._is_no_input(origin) and not self._was_held(path) and (what := change(path, seal)):
                yield origin, _unshipped(self._new, origin, what)
        for origin in sorted(self._new.watched.keys() - first.keys() - dict(late).keys()):
            if self._would_have_shown(origin) and not self._was_held(Path(origin)):
                yield origin, _unshipped(self._new, origin, "is new")

    def differences(self) -> dict[str, str]:
        return dict(self._of_parcels()) | dict(self._of_watched())

    def continued(self) -> tuple[Shipment, dict[str, bytes]]:
        parcels, inputs, outputs = dict(self._new.parcels), dict(self._inputs), list(self._new.outputs)
        for name, parcel in self._new.parcels.items():
            if self._is_late_output(name, parcel):
                parcels[name] = replace(parcel, role="spare")
                outputs.append(parcel.origin)
        for name, old in self._old.parcels.items():
            origin, new = self._here(old.origin), parcels.get(name)
            is_unnamed = new is None and old.role == "found" and not self._is_no_input(origin)
            is_fuller = new is not None and name.startswith(FOLDER) and old.role == new.role == "named"
            if (is_unnamed or (is_fuller and origin not in self._old_outputs)) and name in self._stored:
                parcels[name], inputs[name] = replace(old, origin=origin), self._stored[name]
        shipment = replace(self._new, parcels=parcels, outputs=outputs)
        known: dict[str, Seal] = {self._here(origin): seal for origin, seal in self._old.watched.items()}
        held = shipment.held(inputs)
        watched = {o: seal for o, seal in (self._new.watched | known).items() if o not in held and Path(o).is_file()}
        return replace(shipment, watched={o: seal for o, seal in watched.items() if not self._is_no_input(o)}), inputs


def file_differences(store: RunStore, recipe: Recipe) -> dict[str, str]:
    """By the input's name, or by the path of a file that does not travel."""
    if recipe.shipment is None or not recipe.shipment.working_folder:  # a built-in, or format 1 as `resume` reads it
        return {}
    if "shipment" in store.manifest.model.recipe:
        return _Comparison(store, recipe, recipe.shipment).differences()
    if not store.manifest.is_study:
        raise InputError(
            f"The store {store.files.location} is from scrflow 0.1.0, which recorded too little of a model's files to "
            "compare them with the job's. It was left as it is. `scrflow resume` goes on with it, and takes --set. To "
            "run the job, name a new store with --store."
        )
    # Only its job can open a study. Format 1 has the digests of the parameters' files, and of the source as text.
    inputs = recipe.inputs | {SOURCE + name: source_text(data).encode() for name, data in recipe.named(SOURCE).items()}
    marks = store.manifest.fingerprint
    return {
        name: f"{described(name)} has changed"
        for name in marks
        if name in inputs and digest(inputs[name]) != marks[name]
    }


def continued(store: RunStore, recipe: Recipe) -> Recipe:
    """With what only the store knows: outputs that the trial did not show, and files that earlier runs read or held."""
    if recipe.shipment is None or not recipe.shipment.working_folder:
        return recipe
    shipment, inputs = _Comparison(store, recipe, recipe.shipment).continued()
    return replace(recipe, shipment=shipment, inputs=inputs)
