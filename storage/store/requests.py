"""A store's requests to outside software, and their answers. Neither can be computed again, so neither is ever changed.

Each is one sealed file in `requests/`. An answer holds its request, and the answer's own file to the byte. A correction
is a further answer, which names the rows that it replaces. Of a request's scenario file there is only the digest.
"""

import datetime
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.store import layout
from scrflow.storage.store.blocks import Damage
from scrflow.storage.store.files import Files
from scrflow.storage.store.manifest import digest
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown
from scrflow.tasks.outside.rows import CheckKind, Rows
from scrflow.tasks.stored import Stored

REQUESTS = "requests"
CORRECTED = "corrected answers"
"""In the manifest: what superseded a result, when answers that it rested on were corrected."""
_REQUEST, _ANSWER, _SCENARIOS = ".request", ".answer", ".scenarios"
_FILE = re.compile(r"(?P<name>[a-z]+-(?P<hand_off>\d+)(p\d+)?)\.(request|(?P<answer>\w+\.answer))")


class Check(NamedTuple):
    of: str
    """The id of the row that it checks."""
    kind: CheckKind


@dataclass(frozen=True, eq=False)
class Request:
    run: str
    """Random letters that no other store has."""
    hand_off: int
    part: int
    """Counted from 1 if workers share the hand-off, or if it only checks the hand-off's answers. Otherwise 0."""
    drivers: tuple[str, ...]
    rows: Rows
    layout: AnswerLayout = field(default_factory=AnswerLayout)
    """Of its answer."""
    checks: tuple[Check, ...] = ()
    """Its last rows, which no stage uses."""
    is_mixed: bool = False
    """Whether its scenarios are in a random order."""
    breakdown: Breakdown = field(default_factory=Breakdown)
    """The store's, if that was settled when it was issued. Otherwise it is empty, and its answers may add funds."""
    has_scenarios: bool = False
    """Whether each row is a simulation in a scenario file."""

    @property
    def own(self) -> int:
        """How many rows come before the checks."""
        return len(self.rows) - len(self.checks)

    @property
    def own_rows(self) -> Rows:
        return self.rows.take(np.arange(self.own))

    @property
    def order(self) -> tuple[int, int]:
        return self.hand_off, self.part

    @property
    def hand_off_name(self) -> str:
        return f"{self.run}-{self.hand_off}"

    @cached_property
    def name(self) -> str:
        return f"{self.hand_off_name}p{self.part}" if self.part else self.hand_off_name

    def id_of(self, row: int) -> str:
        return f"{self.name}-{row + 1}"

    @property
    def ids(self) -> list[str]:
        return [self.id_of(row) for row in range(len(self.rows))]

    @property
    def headings(self) -> list[str]:
        return ["id", *self.drivers, "paths", "seed", *(["simulation"] if self.has_scenarios else [])]

    def cells_of(self, ids: Sequence[str], rows: Rows, first: int) -> Iterator[tuple[Any, ...]]:
        """Of some rows of its file, from the one with the number `first`."""
        numbers = [range(first, first + len(rows))] if self.has_scenarios else []
        columns = *rows.inputs.T.tolist(), rows.paths.tolist(), rows.plain_seeds().tolist()
        return zip(ids, *columns, *numbers, strict=True)

    def cells(self) -> Iterator[tuple[Any, ...]]:
        return self.cells_of(self.ids, self.rows, 1)


@dataclass(frozen=True, eq=False)
class Handout:
    """The rows of a request that go to the software in one file."""

    request: Request
    wanted: NDArray[np.bool_]
    has_spares: bool
    """Whether the first and the last come twice, under ids that answer nothing."""

    def __len__(self) -> int:
        return int(self.wanted.sum()) + 2 * self.has_spares


@dataclass(frozen=True)
class WrittenScenarios(Stored):
    """What the store keeps of a scenario file. With its request and the job's economy, that makes it again."""

    request: str
    rows: tuple[int, ...] | None
    """Of the request, if not all."""
    has_spares: bool
    simulations: int
    file: str
    sha256: str
    size: int

    @classmethod
    def of(cls, handed: Handout, file: str, sha256: str, size: int) -> "WrittenScenarios":
        rows = None if handed.wanted.all() else tuple(np.flatnonzero(handed.wanted).tolist())
        return cls(handed.request.name, rows, handed.has_spares, len(handed), file, sha256, size)

    def handout(self, request: Request) -> Handout:
        every = np.arange(len(request.rows))
        return Handout(request, np.isin(every, every if self.rows is None else self.rows), self.has_spares)


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds")


@dataclass(frozen=True, eq=False)
class Replacement:
    rows: NDArray[np.bool_]
    """Their earlier values no longer count. One that gets no new value is asked for again."""
    by: Literal["user", "check"]


@dataclass(frozen=True, eq=False)
class Answer:
    request: Request
    columns: Floats
    """(row, column): the value, and then each line if there are several. NaN for the rows that it does not answer."""
    file: str
    data: bytes
    program: Mapping[str, str] = field(default_factory=dict)
    """The digest of each file that the command names."""
    received: str = field(default_factory=_now)
    replaces: Replacement | None = None
    turn: int = 0
    """It gives the order of a request's answers, since the clocks of machines can differ."""
    breakdown: Breakdown = field(default_factory=Breakdown)
    """Of its rows. They do not count if another answer shows that there is more."""

    @property
    def values(self) -> Floats:
        return self.columns[:, 0]


def _packed(request: Request, facts: Mapping[str, object], **arrays: NDArray[Any]) -> bytes:
    own = {"run": request.run, "hand_off": request.hand_off, "part": request.part, "drivers": request.drivers}
    own |= {"layout": vars(request.layout), "settled": vars(request.breakdown)}
    own |= {"checks": request.checks, "is_mixed": request.is_mixed, "has_scenarios": request.has_scenarios}
    entries: dict[str, Any] = {"facts": np.array(json.dumps(own | dict(facts))), **vars(request.rows), **arrays}
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **entries)
    return layout.seal(buffer.getvalue())


def _breakdown(facts: Mapping[str, Any]) -> Breakdown:
    return Breakdown(tuple(facts.get("funds", ())), facts.get("simulations", 0))


def _unpacked(data: bytes) -> Request | Answer:
    found = np.load(io.BytesIO(layout.unseal(data)))
    facts, rows = json.loads(found["facts"].item()), Rows(found["inputs"], found["paths"], found["seeds"])
    # Format 2 has no layout, breakdown, checks, is_mixed, has_scenarios or turn.
    columns_named = AnswerLayout(**facts.get("layout", {}))
    checks = tuple(Check(*check) for check in facts.get("checks", ()))
    names = facts["run"], facts["hand_off"], facts["part"], tuple(facts["drivers"])
    is_mixed, settled = facts.get("is_mixed", False), _breakdown(facts.get("settled", {}))
    request = Request(*names, rows, columns_named, checks, is_mixed, settled, facts.get("has_scenarios", False))
    if "values" not in found:
        return request
    columns = np.column_stack([found[name] for name in ("values", "items") if name in found])
    replaces = Replacement(found["replaces"], facts["by"]) if "replaces" in found else None
    file = facts["file"], found["data"].tobytes()
    turn, breakdown = facts.get("turn", 0), _breakdown(facts.get("answered", {}))
    return Answer(request, columns, *file, facts["program"], facts["received"], replaces, turn, breakdown)


def latest_hand_off(files: Files) -> dict[str, int] | None:
    """Its number, and how many of its requests there are and have an answer. It reads only the files' names."""
    if not (found := [match for name in files.names(REQUESTS) if (match := _FILE.fullmatch(name))]):
        return None
    number = max(int(match["hand_off"]) for match in found)
    own = [match for match in found if int(match["hand_off"]) == number]
    asked, answered = {match["name"] for match in own}, {match["name"] for match in own if match["answer"]}
    return {"hand_off": number, "asked": len(asked), "answered": len(answered)}


class Ledger:
    def __init__(self, files: Files, known: Breakdown | None = None) -> None:
        self._files = files
        self.breakdown = known or Breakdown()
        """All funds that any answer has. A row has a value only from an answer that has them all."""
        self._by_request: dict[str, list[Answer]] = {}
        self.seen: set[str] = set()
        """The names of the files that it has read."""
        self.requests: dict[str, Request] = {}
        """By name."""
        self.answers: list[Answer] = []
        """In the order in which they came."""
        self.scenarios: list[WrittenScenarios] = []
        self.damage: list[Damage] = []

    @classmethod
    def read(cls, files: Files) -> "Ledger":
        """With all that the store holds now."""
        (ledger := cls(files)).refresh()
        return ledger

    def refresh(self, request: Request | None = None, *, also: Iterable[str] = ()) -> None:
        """Read what is new in the store, or of one request. A listing may lag behind the files named by `also`."""
        start = f"{request.name}." if request else ""
        names = [name for name in {*self._files.names(REQUESTS), *also} if name.startswith(start)]
        new = [name for name in names if name.endswith((_REQUEST, _ANSWER, _SCENARIOS)) and name not in self.seen]
        keys = [f"{REQUESTS}/{name}" for name in sorted(new)]
        self.seen.update(names)
        answers = []
        for key, data in zip(keys, self._files.read(keys), strict=True):
            if not data or not layout.is_sealed(data):
                self.damage.append(Damage(key, "corrupt"))
                continue
            if key.endswith(_SCENARIOS):
                self.scenarios.append(WrittenScenarios.from_document(json.loads(layout.unseal(data))))
                continue
            if isinstance(found := _unpacked(data), Answer):
                answers.append(found)
                found = found.request
            self.requests.setdefault(found.name, found)
            self.breakdown = found.breakdown.joined(self.breakdown)
        for answer in sorted(answers, key=lambda answer: (answer.turn, answer.received)):
            self._add(answer)

    def _add(self, answer: Answer) -> None:
        self.answers.append(answer)
        self.breakdown = self.breakdown.joined(answer.breakdown)
        self._by_request.setdefault(answer.request.name, []).append(answer)

    def put_request(self, request: Request) -> None:
        self._files.write(f"{REQUESTS}/{request.name}{_REQUEST}", _packed(request, {}))
        self.seen.add(request.name + _REQUEST)
        self.requests[request.name] = request

    def put_scenarios(self, written: WrittenScenarios) -> None:
        data = layout.seal(json.dumps(written.document()).encode())
        if (name := f"{written.request}.{digest(data)[:16]}{_SCENARIOS}") not in self.seen:
            self._files.write(f"{REQUESTS}/{name}", data)
            self.seen.add(name)
            self.scenarios.append(written)

    def put_answer(self, answer: Answer) -> None:
        answer = replace(answer, turn=max((earlier.turn + 1 for earlier in self.of(answer.request)), default=0))
        facts = {"file": answer.file, "program": dict(answer.program), "received": answer.received, "turn": answer.turn}
        facts |= {"answered": vars(answer.breakdown)}
        arrays: dict[str, NDArray[Any]] = {"values": answer.values, "data": np.frombuffer(answer.data, np.uint8)}
        if answer.columns.shape[1] > 1:
            arrays["items"] = answer.columns[:, 1:]
        if replaces := answer.replaces:
            facts |= {"by": replaces.by}
            arrays["replaces"] = replaces.rows
        data = _packed(answer.request, facts, **arrays)
        name = f"{answer.request.name}.{digest(data)[:16]}{_ANSWER}"
        self._files.write(f"{REQUESTS}/{name}", data)
        self.seen.add(name)
        self._add(answer)

    def discard_damage(self) -> None:
        for damage in self.damage:
            self._files.remove(damage.key)
        self.damage = []

    def of(self, request: Request) -> list[Answer]:
        return self._by_request.get(request.name, [])

    def sources(self, request: Request) -> Integers:
        """For each row, the place among its request's answers of the one that counts, or -1.

        That is its first, unless a later one replaces it.
        """
        sources = np.full(len(request.rows), -1)
        for place, answer in enumerate(self.of(request)):
            if answer.replaces:
                sources[answer.replaces.rows] = -1
            if answer.breakdown.is_all_of(self.breakdown):
                sources[(sources < 0) & ~np.isnan(answer.values)] = place
        return sources

    def _first_columns(self, request: Request, count: int) -> Floats:
        answers, sources = self.of(request), self.sources(request)
        columns = np.full((len(sources), count), np.nan)
        for place in np.unique(sources[sources >= 0]).tolist():
            columns[sources == place] = answers[place].columns[sources == place, :count]
        return columns

    def columns(self, request: Request) -> Floats:
        """As `Answer.columns`, from the answers that count."""
        return self._first_columns(request, request.layout.column_count(self.breakdown))

    def values(self, request: Request) -> Floats:
        """NaN for a row that has none."""
        return self._first_columns(request, 1)[:, 0]

    def lacking(self, request: Request) -> NDArray[np.bool_]:
        return self.sources(request) < 0

    def replaced(self, request: Request, by: str) -> NDArray[np.bool_]:
        rows = np.zeros(len(request.rows), bool)
        for answer in self.of(request):
            if answer.replaces and answer.replaces.by == by:
                rows |= answer.replaces.rows
        return rows

    def in_order(self) -> list[Request]:
        return sorted(self.requests.values(), key=lambda request: request.order)

    @property
    def last_hand_off(self) -> int:
        return max((request.hand_off for request in self.requests.values()), default=0)
