"""How stages and inputs are laid out as zarr groups, arrays and chunks."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.stage import Block, Stage

METADATA = "zarr.json"
CHECKPOINTS = "checkpoints"
INPUTS = "inputs"
DIGEST_BYTES = 16
_CRC_BYTES = 4
_RESERVED = {"values", "scenario", "inner", "policy", "paths", "state", "entry"}
_OF_LINES = ("item", "fund", "weight")


class StateArray(NamedTuple):
    """One entry of the state, (scenario,), or the bundle of several, (scenario, entry)."""

    name: str
    entries: tuple[str, ...]
    dtype: str
    chunk_shape: tuple[int, ...]


def array_names(stage: Stage, entries: Iterable[str]) -> dict[str, str]:
    """An entry's array has its name, unless a file system or xarray would trip on that."""
    taken, names = _RESERVED | set(_OF_LINES if stage.lines else ()), {}
    for entry in entries:
        name = re.sub(r"[^\w -]", "_", entry)[:100].strip()
        while not name or name.lower() in taken or name.startswith("__"):
            name = f"state_{name}"
        taken.add(name.lower())
        names[entry] = name
    return names


def state_arrays(stage: Stage) -> list[StateArray]:
    names = array_names(stage, (entry for entry in stage.state if entry not in stage.bundled))
    arrays = [StateArray(name, (entry,), stage.state[entry], (stage.block_scenarios,)) for entry, name in names.items()]
    if stage.bundled:
        arrays.append(StateArray("state", stage.bundled, "float64", (stage.block_scenarios, len(stage.bundled))))
    return arrays


def chunk_keys(stage: Stage, block: Block, arrays: list[StateArray]) -> list[str]:
    """The chunks that a block owns: its values, and in the first column its part of each of the state's arrays."""
    state = [f"{a.name}/c/{block.row}" + "/0" * (len(a.chunk_shape) - 1) for a in arrays if block.column == 0]
    return [f"{stage.name}/{key}" for key in (f"values/c/{block.row}/{block.column}/0", *state)]


def record_key(stage: Stage, block: Block) -> str:
    return f"{CHECKPOINTS}/{stage.name}/c.{block.row}.{block.column}.0"


def recorded_block(name: str) -> Block | None:
    """The block whose record has this file name, if it is one."""
    match = re.fullmatch(r"c\.(\d+)\.(\d+)\.0", name)
    return Block(int(match[1]), int(match[2])) if match else None


def record_bytes(stage: Stage) -> int:
    return DIGEST_BYTES * (1 + len(state_arrays(stage)))


def _fill_value(dtype: np.dtype[Any]) -> Any:
    return np.nan if dtype.kind == "f" else dtype.type(0)


def seal(payload: bytes) -> bytes:
    """zarr's crc32c codec."""
    return payload + int(google_crc32c.value(payload)).to_bytes(_CRC_BYTES, "little")


def is_sealed(chunk: bytes) -> bool:
    return seal(chunk[:-_CRC_BYTES]) == chunk


def encode(array: NDArray[Any], chunk_shape: tuple[int, ...]) -> bytes:
    """A chunk at the edge of an array is padded to the full shape."""
    if array.shape != chunk_shape:
        padding = [(0, full - part) for full, part in zip(chunk_shape, array.shape, strict=True)]
        array = np.pad(array, padding, constant_values=_fill_value(array.dtype))
    return seal(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())


def decode(chunk: bytes, dtype: str, chunk_shape: tuple[int, ...], shape: tuple[int, ...]) -> NDArray[Any]:
    array = np.frombuffer(memoryview(chunk)[:-_CRC_BYTES], np.dtype(dtype).newbyteorder("<"))
    return array.reshape(chunk_shape)[tuple(map(slice, shape))]


def chunk_bytes(stage: Stage) -> list[int]:
    """The size of each chunk of a block in the first column."""
    state = [math.prod(array.chunk_shape) * np.dtype(array.dtype).itemsize for array in state_arrays(stage)]
    return [size + _CRC_BYTES for size in (8 * math.prod(stage.chunk_shape), *state)]


def stored_bytes(stage: Stage) -> int:
    """What a whole stage takes on a disk that gives out 4 KB pages, to folders too."""
    values, *state = (-(-size // 4096) * 4096 for size in chunk_bytes(stage))
    return stage.block_count * (values + 2 * 4096) + stage.grid[0] * (sum(state) + 4096)


def group_document(attributes: dict[str, Any], members: dict[str, Any] | None = None) -> bytes:
    """With `members`, their metadata is consolidated into it, without which xarray warns."""
    document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    return json.dumps(document, allow_nan=False).encode()


def _array_files(
    path: str, dimensions: dict[str, int], dtype: Any, chunks: tuple[int, ...] | None = None, **options: Any
) -> dict[str, bytes]:
    """An array's metadata, and its one chunk if `values` are given. No compression: it hides flipped bits."""
    import zarr  # slow to import, and workers never need it
    from zarr.codecs import Crc32cCodec

    memory: dict[str, Any] = {}
    shape, values = tuple(dimensions.values()), options.pop("values", None)
    array = zarr.create_array(
        zarr.storage.MemoryStore(memory),
        shape=shape,
        dtype=dtype,
        chunks=chunks or tuple(max(size, 1) for size in shape),
        compressors=Crc32cCodec(),
        fill_value="" if dtype is str else _fill_value(np.dtype(dtype)),
        dimension_names=list(dimensions),
        config={"write_empty_chunks": True},
        **options,
    )
    if values is not None:
        array[:] = values
    return {f"{path}/{key}": buffer.to_bytes() for key, buffer in memory.items()}


def stage_files(stage: Stage) -> dict[str, bytes]:
    """All of a stage that no block writes: metadata and coordinates."""
    name = stage.name
    dimensions = dict(zip(("scenario", "inner", "policy"), stage.shape, strict=True))
    coordinates = ([] if stage.keep_paths else ["paths"]) + (list(_OF_LINES) if stage.lines else [])
    linked = {"coordinates": " ".join(coordinates)} if coordinates else {}
    files = _array_files(f"{name}/values", dimensions, "float64", stage.chunk_shape, attributes=linked)
    files |= _array_files(f"{name}/policy", {"policy": stage.shape[2]}, str, values=list(stage.policies))
    if stage.lines:
        items, funds, weights = zip(*stage.lines, strict=True)
        for label, values in zip(_OF_LINES, (items, [fund or "" for fund in funds], weights), strict=True):
            dtype = "float64" if values is weights else str
            files |= _array_files(f"{name}/{label}", {"policy": stage.shape[2]}, dtype, values=list(values))
    if not stage.keep_paths:
        files |= _array_files(f"{name}/paths", {"inner": stage.batches}, "int64", values=stage.batch_sizes)
    for array in state_arrays(stage):
        sizes = dict(zip(("scenario", "entry"), (stage.scenarios, *array.chunk_shape[1:]), strict=False))
        named = {} if "entry" in sizes else {"long_name": array.entries[0]}
        files |= _array_files(f"{name}/{array.name}", sizes, array.dtype, array.chunk_shape, attributes=named)
    if stage.bundled:
        files |= _array_files(f"{name}/entry", {"entry": len(stage.bundled)}, str, values=list(stage.bundled))
    members = {key.split("/")[1]: json.loads(data) for key, data in files.items() if key.endswith(METADATA)}
    files[f"{name}/{METADATA}"] = group_document(
        {"kind": stage.kind, "source": stage.source, "sampler": stage.sampler}, members
    )

    grid = {f"{name}_row": stage.grid[0], f"{name}_column": stage.grid[1], f"{name}_byte": record_bytes(stage)}
    flat = {"name": "default", "separator": "."}  # one folder, so that one listing gives the progress
    files |= _array_files(f"{CHECKPOINTS}/{name}", grid, "uint8", (1, 1, record_bytes(stage)), chunk_key_encoding=flat)
    return files | {f"{CHECKPOINTS}/{METADATA}": group_document({})}


def input_key(index: int) -> str:
    return f"{INPUTS}/{index}/c/0"


def input_files(inputs: dict[str, bytes]) -> dict[str, bytes]:
    """Each input as an array of bytes."""
    files = {f"{INPUTS}/{METADATA}": group_document({})} if inputs else {}
    for index, (name, data) in enumerate(inputs.items()):
        files |= _array_files(f"{INPUTS}/{index}", {f"byte_{index}": len(data)}, "uint8", attributes={"name": name})
        files[input_key(index)] = seal(data)
    return files


def unseal(chunk: bytes) -> bytes:
    return chunk[:-_CRC_BYTES]
