"""The audit trail: what was run, on what, with what, and at what cost."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

from scrflow.pipeline.report.tables import Table
from scrflow.pipeline.result import Result
from scrflow.pipeline.sections import Section
from scrflow.pipeline.tables import from_json
from scrflow.storage.store import Manifest, RunStore

_LONGEST_VALUE = 300


def _keys(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _keys(item, f"{key}.{name}" if key else name)
    elif isinstance(value, bool | list | dict):
        yield key, json.dumps(value, ensure_ascii=False, default=str)
    else:
        yield key, value


def _job(manifest: Manifest) -> Table:
    def shown(value: Any) -> str:
        text = "not set" if value is None else str(value)
        return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}… (in full in the CSV file)"

    rows = list(_keys(from_json(manifest.job)))
    note = "As last run, with every default filled in. The same job and inputs give the same figures on any cluster."
    return Table("Job", ["key", "value"], rows, [[key, shown(value)] for key, value in rows], note, "pairs")


def _files(manifest: Manifest) -> Iterator[Table]:
    recipe, rows = manifest.model["recipe"], []
    names = dict(_keys(recipe["parameters"]))
    names |= {key: file["name"] for key, file in recipe["files"].items()}
    for mark, digest in manifest.fingerprint.items():
        kind, _, name = mark.partition(":")
        if kind == "source":
            rows.append(["model source", name, digest])
        elif kind == "data":
            rows.append([f"model.{name}", str(names.get(name, "")), digest])
    if rows:
        note = "Of each input file as it was read, and of the model's source as UTF-8 text."
        yield Table("Files", ["role", "file", "SHA-256"], rows, rows, note, "digests")


def _stages(store: RunStore) -> Table:
    rows = []
    for stage in store.stages():
        if scenarios := store.manifest.wanted.get(stage.name):
            used = dataclasses.replace(stage, scenarios=scenarios)
            paths = None if used.kind == "adaptive" else used.inner_paths
            rows.append([used.name, scenarios, paths, used.block_count])
    headings = ["stage", "rows", "paths", "blocks"]
    note = (
        "Each stage is a group in the store. A row is a scenario, or a set of paths from today. The paths are those "
        "planned, and need not sum to the run's total: a path may be valued several times, an adaptive level chooses "
        "its own count, and a stage may be left from an earlier run of the job."
    )
    return Table.of(Section("Stages", headings, rows, [str, *["{:,}".format] * 3], note))


def _run(result: Result, manifest: Manifest) -> Table:
    facts = {
        "Store": result.store,
        "Seed": manifest.job["seed"],
        "Inner paths": result.inner_paths,
        "Evaluations": result.evaluations,
        "Seconds": round(result.seconds, 2),
        "Blocks computed": result.blocks_computed,
        "Blocks reused": result.blocks_reused,
        "Version of the numerics": manifest.fingerprint["numerics"],
    }
    rows = [(name, value) for name, value in facts.items() if value is not None]
    cells = [[name, str(value) if name in ("Store", "Seed") else f"{value:,}"] for name, value in rows]
    note = "Time and blocks are those of the last command that ran. Reused blocks were computed before it."
    return Table("Run", ["item", "value"], rows, cells, note, "pairs")


def _versions(manifest: Manifest) -> Table:
    sets = manifest.versions
    packages = dict.fromkeys(package for found in sets for package in found)
    rows = [[package, *(found.get(package, "") for found in sets)] for package in packages]
    headings = ["version"] if len(sets) == 1 else [f"set {n + 1}" for n in range(len(sets))]
    note = "" if len(sets) == 1 else "The run was continued under other versions. Each set that drove it is listed."
    return Table("Versions", ["package", *headings], rows, rows, note, "pairs" if len(sets) == 1 else "")


def audit_tables(result: Result, store: RunStore) -> list[Table]:
    manifest, read = store.manifest, [[line] for line in result.inputs]
    return [
        _run(result, manifest),
        *_files(manifest),
        *([Table("What was read", ["input"], read, read, style="lines")] if read else []),
        _job(manifest),
        _stages(store),
        _versions(manifest),
    ]
