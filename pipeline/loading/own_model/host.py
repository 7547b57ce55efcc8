"""Sets the process up for each call of a user's model, as if the model had it alone."""

import contextlib
import importlib
import os
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from scrflow.pipeline.loading.own_model.factory import Factory
from scrflow.pipeline.loading.own_model.imports import Modules
from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.process import ProcessState, usual_folder
from scrflow.pipeline.loading.own_model.watched import Watch, WatchedFiles
from scrflow.storage.store.manifest import digest, digest_of
from scrflow.tasks.compiled.cache import private_folder
from scrflow.tasks.contract.diagnosis import SourceFile, described, users_line
from scrflow.tasks.contract.host import Host
from scrflow.tasks.contract.turns import has_turn, turn
from scrflow.tasks.errors import InputError, ModelError

_LOOKING_SHARE = 0.05  # of the time, spent on looking for changed files
_MOST_WARNINGS = 10
_SHIP = 'If it is a file of yours, list it in the job so that it travels with the run: [files] ship = ["NAME"].'


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        yield error
        seen.add(id(error))
        error = error.__cause__ or error.__context__


class _NumpyWarnings:
    """Collects those of a model's NumPy code, which every call on every worker would otherwise print again."""

    def __init__(self) -> None:
        self.files: Mapping[str, SourceFile] = {}
        self.found: dict[tuple[str, int, str], str] = {}
        """By the file, the line and the message."""
        self._actions: dict[str, Any] = {"divide": "log", "over": "log", "invalid": "log", "under": "ignore"}

    def write(self, message: str) -> bool:
        """NumPy calls this. Returns whether a line of the user's is running."""
        if (place := users_line(self.files)) is None:
            return False
        (file, line), text = place, message.removeprefix("Warning: ").strip()
        if len(self.found) < _MOST_WARNINGS and (file.path, line, text) not in self.found:
            self.found[file.path, line, text] = f"{file.path}, line {line}: NumPy warns: {text}, in `{file.code(line)}`"
        return True

    def in_this_thread(self) -> AbstractContextManager[object]:
        return np.errstate(call=self, **self._actions)

    def keep_what_is_ignored(self) -> None:
        """The model may have called `np.seterr` as it was built."""
        self._actions |= {kind: action for kind, action in np.geterr().items() if action == "ignore"}

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """For those that NumPy gives through `warnings`, such as that for the mean of nothing."""
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *others: Any, **named: Any) -> None:
            if not (issubclass(category, RuntimeWarning) and self.write(str(message))):
                usual(message, category, *others, **named)

        warnings.showwarning = show
        try:
            yield
        finally:
            warnings.showwarning = usual

    @contextlib.contextmanager
    def forgotten(self) -> Iterator[None]:
        kept = dict(self.found)
        try:
            yield
        finally:
            self.found = kept


class UsersHost(Host):
    """Builds a user's model, and gives each call its modules, its working folder and its turn.

    After each call, `current` decides whether the result may be used. If a file that the store holds was edited, the
    model is built again on the store's copy and the call is repeated. If another file that it reads was, the run ends.
    """

    is_users = True

    def __init__(self, factory: Factory, placement: Placement, inputs: Mapping[str, bytes]) -> None:
        self._factory, self.placement, self.inputs = factory, placement, inputs
        self.watch = Watch()
        self.watched: WatchedFiles | None = None
        """None during the first trial."""
        self._next_look = 0.0
        self._warnings = _NumpyWarnings()
        self._is_thread_safe = False
        self._builds: list[Any] = []
        self._moving = threading.Lock()
        self._set_up()

    def _set_up(self) -> None:
        placement, shipment = self.placement, self.placement.shipment
        sources = shipment.sources(self.inputs)
        folder = placement.locate(shipment.working_folder) if shipment.working_folder else usual_folder()
        compiled_code = placement.compiled_code
        if placement.is_in_place:
            with contextlib.suppress(OSError, RuntimeError):
                known = [shipment.digests(), *map(digest, sources.values())]
                compiled_code = private_folder("models") / digest_of(known)[:16]
        with turn():
            importlib.invalidate_caches()
            self.modules = Modules(placement, sources, self.watch, is_installed=self._factory.is_installed)
        self._warnings.files = self.watch.files = self.modules.files
        self._process = ProcessState(folder, compiled_code)

    def build(self) -> Any:
        try:
            with turn(), self._setting(), self._warnings.in_this_thread():
                implementation = self._factory.make(self.placement)
                self._warnings.keep_what_is_ignored()
                is_thread_safe = getattr(implementation, "thread_safe", False)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(
                f"model.factory: loading {self._factory.attribute} raised {self.describe(error)}"
            ) from error
        if not isinstance(is_thread_safe, bool):
            name = type(implementation).__name__
            raise InputError(f"{name}.thread_safe must be True or False; found {is_thread_safe!r}.")
        self._is_thread_safe = is_thread_safe
        self._builds.append(implementation)
        return implementation

    @property
    def files(self) -> Mapping[str, SourceFile]:
        return self.modules.files

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.found.values())

    @property
    def takes_turns(self) -> bool:
        return not self._is_thread_safe

    @contextlib.contextmanager
    def _setting(self) -> Iterator[None]:
        with self._process.active(), self.modules.active(), self.watch.active(), self._warnings.active():
            yield

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        if has_turn():
            yield
            return
        with turn(self._setting, self if self._is_thread_safe else None), self._warnings.in_this_thread():
            yield

    def unwarned(self) -> AbstractContextManager[object]:
        return self._warnings.forgotten()

    def current(self, implementation: Any) -> Any:
        """Once a data file is changed under it, the model goes on from the store's copy."""
        if self.watched is not None:
            self.watched.check_opened()
        if self._has_changed() or (self.placement.is_in_place and self._process.is_lost):
            with turn():
                if self.placement.is_in_place:
                    self._move()
        with self._moving:
            return self._builds[-1] if implementation is self._builds[0] else implementation

    def _has_changed(self) -> bool:
        if (started := time.monotonic()) < self._next_look:
            return False
        if self.watched is not None:
            self.watched.check_all()
        has_changed = self.placement.has_changed(self.watch.written)
        self._next_look = started + (time.monotonic() - started) / _LOOKING_SHARE
        return has_changed

    def _move(self) -> None:
        with self._moving:
            try:
                self.placement.leave_the_originals()
                self._set_up()
                self.build()
            except InputError as error:
                raise ModelError(
                    f"The model's files were changed during the run, and it cannot go on from the store's copy. {error}"
                ) from error

    def describe(self, error: BaseException) -> str:
        text = described(error, self.files)
        if any(isinstance(cause, FileNotFoundError | ModuleNotFoundError) for cause in _causes(error)):
            if isinstance(error, ModuleNotFoundError) or not self.placement.is_in_place:
                text += f"\n{_SHIP}"
            elif folder := self.placement.shipment.working_folder:
                text += f"\nThe model runs in the job's folder, {Path(folder)}."
        return text.replace(str(self.placement.copy_folder) + os.sep, os.sep)
