"""Lets one coordinator at a time work on a store, with no lock that outlives it.

A coordinator writes a claim of its own, then looks for others, and withdraws if it finds one. That needs no
atomic create, so it works on object stores. A claim from this host is live while its process is. One from
another host is live while its heartbeat changes, which needs no agreement between clocks.
"""

import contextlib
import json
import os
import random
import re
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from scrflow.storage.store.files import Files, StoreError
from scrflow.storage.store.layout import METADATA, group_document
from scrflow.tasks.errors import InputError

CLAIMS = "scrflow_claims"
HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 15.0

_held_here: set[str] = set()


def _machine() -> str:
    """Equal for two processes only if they see the same process ids: containers can share a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip()]
        parts += [str(Path("/proc/self/ns/pid").readlink())]
    return " ".join(parts)


def _started(pid: int) -> float | None:
    """When a living process started, in a way that a change of the clock leaves alone.

    Linux counts from the boot. Windows and macOS keep the time of day, and it is their time of boot that moves.
    """
    try:
        process = psutil.Process(pid)
        alive = process.status() != psutil.STATUS_ZOMBIE
        origin = psutil.boot_time() if sys.platform == "linux" else 0.0
        return float(process.create_time() - origin) if alive else None
    except psutil.NoSuchProcess:
        return None


def _is_hidden(pid: int) -> bool:
    """Login nodes often hide other users' processes. Asking to signal one still shows that it is there."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _key(token: str) -> str:
    return f"{CLAIMS}/{token}/{METADATA}"


def _claims(files: Files) -> dict[str, dict[str, Any] | None]:
    """By token. A claim is None if it is unreadable, or its coordinator has not finished writing it."""
    tokens = [name for name in files.names(CLAIMS) if re.fullmatch("[0-9a-f]{32}", name)]
    claims: dict[str, dict[str, Any] | None] = dict.fromkeys(tokens)
    for token, data in zip(tokens, files.read([_key(token) for token in tokens]), strict=True):
        with contextlib.suppress(ValueError, KeyError, TypeError):
            found = json.loads(data or b"")["attributes"]
            claims[token] = {key: found[key] for key in ("host", "machine", "pid", "started", "heartbeat")}
    return claims


def _is_alive(token: str, claim: dict[str, Any]) -> bool | None:
    """None if the claim is from another machine, or from a process that this user may not look at."""
    if claim["machine"] != _machine():
        return None
    if claim["pid"] == os.getpid():
        return token in _held_here
    try:
        started = _started(claim["pid"])
    except psutil.Error:
        return None
    if started is None and sys.platform == "linux" and _is_hidden(claim["pid"]):
        return None
    return started is not None and abs(started - claim["started"]) < 1.5


def _describe(claim: dict[str, Any]) -> str:
    return f"process {claim['pid']} on {claim['host']}"


def live_coordinator(files: Files) -> str | None:
    """Who seems to be working on the store. It answers at once, so it trusts the clocks."""
    for token, claim in _claims(files).items():
        if claim is not None:
            alive = _is_alive(token, claim)
            if alive or (alive is None and time.time() - claim["heartbeat"] < SILENCE_SECONDS):
                return _describe(claim)
    return None


def is_claimed_by(files: Files, token: str) -> bool:
    return files.read([_key(token)])[0] is not None


def _clear_the_dead(files: Files, say: Callable[[str], None]) -> None:
    def refuse(claim: dict[str, Any]) -> InputError:
        return InputError(
            f"The store {files.location} is in use by another coordinator ({_describe(claim)}). "
            "Wait for it to finish, stop it, or use another store."
        )

    claims = _claims(files)
    remote = {}
    for token, claim in claims.items():
        if claim is not None and (alive := _is_alive(token, claim)) is not False:
            if alive:
                raise refuse(claim)
            remote[token] = claim
            say(f"Waiting up to {SILENCE_SECONDS:.0f} s to see whether {_describe(claim)} is still running.")
    deadline = time.monotonic() + SILENCE_SECONDS
    while remote and time.monotonic() < deadline:
        time.sleep(0.5)
        remote_now = {token: claim for token, claim in _claims(files).items() if token in remote and claim}
        for token, claim in remote_now.items():
            if claim != remote[token]:
                raise refuse(claim)
        remote = remote_now
    for token in claims:
        files.remove(f"{CLAIMS}/{token}")


class Claim:
    def __init__(self, files: Files) -> None:
        self.token = uuid.uuid4().hex
        self._files = files
        self._lost = False
        self._released = threading.Event()

    def check(self) -> None:
        if self._lost:
            raise StoreError(
                f"This coordinator's claim on {self._files.location} is gone: the store was moved or deleted, "
                "or another coordinator took it over while this one was frozen."
            )

    def confirm(self) -> None:
        """As `check`, but from the store and not from the last heartbeat."""
        self._lost = self._lost or not is_claimed_by(self._files, self.token)
        self.check()

    def _write(self) -> None:
        pid = os.getpid()
        owner = {"host": socket.gethostname(), "machine": _machine(), "pid": pid, "started": _started(pid)}
        self._files.write(_key(self.token), group_document(owner | {"heartbeat": time.time()}), durable=False)

    def _beat(self) -> None:
        while not self._lost and not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(StoreError):  # trouble that lasts shows in the blocks
                self.confirm()
                self._write()

    def _take(self, say: Callable[[str], None]) -> None:
        for _ in range(20):
            _clear_the_dead(self._files, say)
            self._files.write(f"{CLAIMS}/{METADATA}", group_document({}), durable=False)
            self._write()
            if [token for token, claim in _claims(self._files).items() if claim] == [self.token]:
                return
            self._files.remove(f"{CLAIMS}/{self.token}")
            time.sleep(random.SystemRandom().uniform(0.0, 0.3))
        raise StoreError(f"Could not claim the store {self._files.location}: other coordinators keep trying too.")


@contextlib.contextmanager
def claimed(files: Files, say: Callable[[str], None]) -> Iterator[Claim]:
    claim = Claim(files)
    heartbeat = threading.Thread(target=claim._beat, name="scrflow-claim", daemon=True)
    _held_here.add(claim.token)
    try:
        claim._take(say)
        heartbeat.start()
        yield claim
    finally:
        claim._released.set()
        if heartbeat.is_alive():
            heartbeat.join()
        _held_here.discard(claim.token)
        with contextlib.suppress(StoreError):
            files.remove(f"{CLAIMS}/{claim.token}")
