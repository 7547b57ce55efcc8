"""The audit trail: what was run, on what, with what and at what cost, and what outside software answered."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.shipment import FOLDER, LISTED, Shipment, texts
from scrflow.pipeline.loading.own_model.watched import unshipped
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.schema.values import from_json, readable
from scrflow.storage.request_files import request_csv
from scrflow.storage.store.manifest import Manifest, digest
from scrflow.storage.store.requests import CORRECTED, Ledger, Request
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.rows import is_by_item

_MOST_SHOWN = 300
_LONGEST_VALUE = 300
_MOST_FILES, _MOST_WORKERS = 300, 8
_ROLES = {"source": "model source", "found": "read by the model"}


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value


def _corrections(ledger: Ledger, request: Request) -> Iterator[list[Any]]:
    values = np.full(len(request.rows), np.nan)
    for answer in ledger.of(request):
        if answer.replaces:
            for row in np.flatnonzero(answer.replaces.rows).tolist():
                was, now = _number(float(values[row])), _number(float(answer.values[row]))
                yield [request.id_of(row), was, now, answer.replaces.by, answer.file, _time(answer.received)]
            values[answer.replaces.rows] = np.nan
        values = np.where(np.isnan(values), answer.values, values)


def _time(received: str) -> str:
    return received[:19].replace("T", " ")


def _cells(rows: list[list[Any]]) -> list[list[str]]:
    def cell(own: object) -> str:
        return "" if own is None else f"{own:.9g}" if isinstance(own, float) else str(own)

    return [[cell(own) for own in row] for row in rows[:_MOST_SHOWN]]


def _correction_tables(store: RunStore, ledger: Ledger, requests: list[Request]) -> Iterator[PageTable]:
    if rows := [row for request in requests for row in _corrections(ledger, request)]:
        headings = ["id", "was", "is", "by", "file", "received (UTC)"]
        note = "By the user, or by a check that asked for the row again. One with no new value was requested anew."
        yield PageTable("Corrected answers", headings, rows, _cells(rows), note)
    results = [part.result for part in store.manifest.superseded if part.result and part.corrections == [CORRECTED]]
    if rows := [[number, found["scr"], *found["interval"]] for number, found in enumerate(results, start=1)]:
        note = "They rested on answers that have since been corrected."
        yield PageTable("Withdrawn results", ["result", "SCR", "from", "to"], rows, _cells(rows), note)


def _request_tables(store: RunStore) -> Iterator[PageTable]:
    ledger = Ledger.read(store.files)
    if not (requests := [request for request in ledger.in_order() if ledger.of(request)]):
        return
    asked: list[list[Any]] = [
        [r.name, r.hand_off, len(r.rows), int(r.rows.paths.sum()), digest(request_csv(r))] for r in requests
    ]
    cells = [[name, str(hand_off), f"{rows:,}", f"{paths:,}", sha256] for name, hand_off, rows, paths, sha256 in asked]
    note = "Each request that the software answered, with the digest of its file. The CSV file lists them all."
    yield PageTable(
        "Requests", ["request", "hand-off", "rows", "paths", "SHA-256"], asked, cells[:_MOST_SHOWN], note, "digests"
    )

    if written := sorted(ledger.scenarios, key=lambda own: (own.handed.request.order, -len(own.handed))):
        files: list[list[Any]] = [[own.file, len(own.handed), own.size, own.sha256] for own in written]
        note = "The store does not hold these files. `scrflow scenarios STORE --again NAME --out FILE` makes one again."
        yield PageTable(
            "Scenario files", ["file", "simulations", "bytes", "SHA-256"], files, _cells(files), note, "digests"
        )

    answers = [
        [
            answer.file,
            int(np.isfinite(answer.values).sum()) if answer.breakdown.is_all_of(ledger.breakdown) else 0,
            _time(answer.received),
            digest(answer.data),
        ]
        for request in requests
        for answer in ledger.of(request)
        if answer.file
    ]
    note = "The store holds each file to the byte. Rows that one left without a number were asked for again."
    yield PageTable(
        "Answers", ["file", "rows used", "received (UTC)", "SHA-256"], answers, _cells(answers), note, "digests"
    )
    if funds := [[fund] for fund in ledger.breakdown.funds]:
        note = (
            f'From column "{requests[0].layout.by}". Every row that was used has them all, and its value is their sum.'
        )
        yield PageTable("Funds in the answers", ["fund"], funds, _cells(funds), note)
    yield from _correction_tables(store, ledger, requests)

    versions = [list(mark) for mark in dict.fromkeys(m for answer in ledger.answers for m in answer.program.items())]
    if versions:
        note = "The files that the command names, as they were when it answered. A large one has its size and time."
        yield PageTable("Program", ["file", "SHA-256"], versions, versions, note, "digests")

    rows = (
        [*row, *map(_number, values[1:]), _number(values[0])]
        for request in requests
        for row, values in zip(request.cells(), ledger.columns(request).tolist(), strict=True)
    )
    checks = [[r.id_of(row), *check] for r in requests for row, check in enumerate(r.checks, start=r.own)]
    if checks:
        yield PageTable.download("Rows that check others", ["id", "checks", "kind"], checks)
    first = requests[0]
    labels = [line.label for line in first.layout.lines(ledger.breakdown)]
    items = labels if len(labels) > 1 else []
    yield PageTable.download("Every row and its value", [*first.headings, *items, "value"], rows)


def _keys(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _keys(item, f"{key}.{name}" if key else name)
    elif isinstance(value, bool | list | dict):
        yield key, json.dumps(value, ensure_ascii=False, default=str)
    else:
        yield key, value


def _job(manifest: Manifest) -> PageTable:
    def shown(value: Any) -> str:
        text = "not set" if value is None else str(value)
        return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}… (in full in the CSV file)"

    rows = list(_keys(readable(from_json(manifest.job))))
    note = "As last run, with every default filled in. The same job and inputs give the same figures on any cluster."
    return PageTable("Job", ["key", "value"], rows, [[key, shown(value)] for key, value in rows], note, "pairs")


def _shipped(store: RunStore, shipment: Shipment) -> Iterator[list[str]]:
    """A folder has a row for each of its files, if the store's copy of it is sound."""
    given = {key: text for key, text, _ in texts(from_json(store.manifest.model.recipe["parameters"]))}
    inputs: dict[str, bytes] = {}
    if any(name.startswith(FOLDER) for name in shipment.parcels):
        with contextlib.suppress(InputError):
            inputs = store.inputs()
    for name, parcel in shipment.parcels.items():
        role = _ROLES.get(parcel.role) or (LISTED if parcel.key == LISTED else f"model.{parcel.key}")
        if parcel.role == "spare":
            role += ", not compared"
        file = given[parcel.key] if parcel.key in given and parcel.role != "found" else name.partition(":")[2]
        if name.startswith(FOLDER) and name in inputs:
            members = [(member, data) for member, data in folders.members(inputs[name]) if not member.endswith("/")]
            yield from ([role, f"{file.rstrip('/')}/{member}", digest(data)] for member, data in members)
        else:
            yield [role, file, parcel.sha256]
    former = [name for name in store.manifest.inputs if name not in shipment.parcels]
    yield from (["copied by an earlier run, and still held", name.partition(":")[2], ""] for name in former)
    yield from (["read by the model, not copied", name, ""] for name in unshipped(store))
    yield from (["written by the model", path, ""] for path in dict.fromkeys(shipment.outputs))
    yield from (["left alone", path, ""] for path in shipment.left)


def _files(store: RunStore) -> Iterator[PageTable]:
    manifest = store.manifest
    if "shipment" in manifest.model.recipe:
        found = list(_shipped(store, Shipment.from_document(manifest.model.recipe["shipment"])))
        note = "The store holds each file that has a digest, to the byte."
        yield PageTable("Files", ["role", "file", "SHA-256"], found, found[:_MOST_FILES], note, "digests")
        return
    recipe, rows = manifest.model.recipe, []
    names = dict(_keys(recipe["parameters"]))
    names |= {key: file["name"] for key, file in recipe["files"].items()}
    marks = {f"data:{key}": file["sha256"] for key, file in recipe["files"].items()}  # validation files can change
    for mark, sha256 in (marks or manifest.fingerprint).items():
        kind, _, name = mark.partition(":")
        if kind == "source":
            rows.append(["model source", name, sha256])
        elif kind == "data":
            rows.append([f"model.{name}", str(names.get(name, "")), sha256])
    if rows:
        note = "Of each input file as it was read, and of the model's source as UTF-8 text."
        yield PageTable("Files", ["role", "file", "SHA-256"], rows, rows, note, "digests")


def _stages(store: RunStore) -> PageTable:
    rows = []
    for stage in store.stages():
        if scenarios := store.manifest.wanted.get(stage.name):
            used = dataclasses.replace(stage, scenarios=scenarios)
            paths = None if used.kind == "adaptive" or is_by_item(used) else used.inner_paths
            rows.append([used.name, scenarios, paths, used.block_count])
    headings = ["stage", "rows", "paths", "blocks"]
    note = (
        "Each stage is a group in the store. A row is a scenario, or a set of paths from today. The paths are those "
        "planned, and need not sum to the run's total: a path may be valued several times, an adaptive level chooses "
        "its own count, and a stage may be left from an earlier run of the job. A stage by item has no paths of "
        "its own."
    )
    return PageTable.of(Section("Stages", headings, rows, [str, *["{:,}".format] * 3], note))


def _run(result: ResultFields, manifest: Manifest) -> PageTable:
    facts = {
        "Store": result.store,
        "Seed": manifest.job["seed"],
        "Inner paths": result.inner_paths,
        "Evaluations": result.evaluations,
        "Seconds": round(result.seconds, 2),
        "Blocks computed": result.blocks_computed,
        "Blocks reused": result.blocks_reused,
        "Corrections to the numerics": ", ".join(manifest.corrections) or "none",
    }
    rows = [(name, value) for name, value in facts.items() if value is not None]
    cells = [[name, str(value) if isinstance(value, str) or name == "Seed" else f"{value:,}"] for name, value in rows]
    note = "Time and blocks are those of the last command that ran. Reused blocks were computed before it."
    return PageTable("Run", ["item", "value"], rows, cells, note, "pairs")


def _versions(manifest: Manifest) -> PageTable:
    sets = manifest.versions
    packages = dict.fromkeys(package for found in sets for package in found)
    rows = [[package, *(found.get(package, "") for found in sets)] for package in packages]
    headings = ["version"] if len(sets) == 1 else [f"set {n + 1}" for n in range(len(sets))]
    note = ""
    if len(sets) > 1:
        note = "The run was continued under other versions, or on another kind of processor. Each set is listed."
    return PageTable("Versions", ["package", *headings], rows, rows, note, "pairs" if len(sets) == 1 else "")


def _workers(manifest: Manifest) -> Iterator[PageTable]:
    groups = manifest.model.workers
    packages = list(dict.fromkeys(package for group in groups for package in group["versions"]))
    ranked = [
        (rank, [address, *(group["versions"].get(package, "") for package in packages)])
        for group in groups
        for rank, address in enumerate(group["addresses"])
    ]
    if rows := [row for _, row in sorted(ranked)]:
        note = "Each worker that took part. Every set of versions and kind of processor is shown."
        yield PageTable("Workers", ["worker", *packages], rows, rows[: max(_MOST_WORKERS, len(groups))], note)


def audit_tables(result: ResultFields, store: RunStore) -> list[PageTable]:
    manifest, read = store.manifest, [[line] for line in result.inputs]
    return [
        _run(result, manifest),
        *_files(store),
        *([PageTable("What was read", ["input"], read, read, style="lines")] if read else []),
        *_request_tables(store),
        _job(manifest),
        _stages(store),
        _versions(manifest),
        *_workers(manifest),
    ]
