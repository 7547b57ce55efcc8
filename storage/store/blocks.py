"""Writes blocks, and reads back only those that match their completion records.

A block is done once its record exists. The record is written last, and holds a digest of each chunk that
also covers the run, the chunk's key and the block's extent. So a sound chunk in the wrong place fails too.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scrflow.storage.store import layout
from scrflow.storage.store.files import Files
from scrflow.tasks.stage import Block, BlockValues, Stage

_READ_AHEAD_BYTES = 2**24
_READ_AHEAD_BLOCKS = 64


@dataclass(frozen=True)
class Damage:
    key: str
    problem: str
    """missing, truncated, corrupt or misplaced"""


@dataclass(frozen=True)
class StageBlocks:
    files: Files
    stage: Stage
    run_id: str

    @cached_property
    def _arrays(self) -> list[layout.StateArray]:
        return layout.state_arrays(self.stage)

    @cached_property
    def _sizes(self) -> list[int]:
        """Of the record, and then of each chunk."""
        return [len(layout.seal(bytes(layout.record_bytes(self.stage)))), *layout.chunk_bytes(self.stage)]

    def _digest(self, block: Block, key: str, chunk: bytes) -> bytes:
        digest = hashlib.sha256(f"{self.run_id} {key} {self.stage.shape_of(block)} {self.stage.paths}".encode())
        digest.update(chunk)
        return digest.digest()[: layout.DIGEST_BYTES]

    def write(self, block: Block, computed: BlockValues, *, durable: bool = False) -> None:
        """Safe to run twice at once: both writers put the same bytes in place by renaming.

        Unless it is `durable`, a power cut can cost the block. Its digests then fail, so it cannot cost more.
        """
        stage = self.stage
        chunks = [layout.encode(computed.values, stage.chunk_shape)]
        for array in self._arrays if block.column == 0 else ():
            columns = np.column_stack([computed.state[entry] for entry in array.entries])
            chunks.append(layout.encode(columns.reshape(-1, *array.chunk_shape[1:]), array.chunk_shape))
        record = b""
        for key, chunk in zip(layout.chunk_keys(stage, block, self._arrays), chunks, strict=True):
            self.files.write(key, chunk, durable=durable)
            record += self._digest(block, key, chunk)
        record = layout.seal(record.ljust(layout.record_bytes(stage), b"\0"))
        self.files.write(layout.record_key(stage, block), record, durable=durable)

    def is_done(self, block: Block) -> bool:
        """Quick if it is not."""
        has_record = self.files.may_exist(layout.record_key(self.stage, block))
        return has_record and isinstance(next(self.read([block]))[1], BlockValues)

    def recorded(self) -> set[Block]:
        names = self.files.names(f"{layout.CHECKPOINTS}/{self.stage.name}")
        rows, columns = self.stage.grid
        blocks = filter(None, map(layout.recorded_block, names))
        return {block for block in blocks if block.row < rows and block.column < columns}

    def forget(self, block: Block) -> None:
        self.files.remove(layout.record_key(self.stage, block))

    def read(self, blocks: Sequence[Block]) -> Iterator[tuple[Block, BlockValues | list[Damage]]]:
        """Each block's values, or what is wrong with it."""
        step = max(1, min(_READ_AHEAD_BLOCKS, _READ_AHEAD_BYTES // sum(layout.chunk_bytes(self.stage))))
        for start in range(0, len(blocks), step):
            some = blocks[start : start + step]
            keys = [[layout.record_key(self.stage, b), *layout.chunk_keys(self.stage, b, self._arrays)] for b in some]
            found = iter(self.files.read([key for own in keys for key in own]))
            for block, own in zip(some, keys, strict=True):
                yield block, self._check(block, own, [next(found) for _ in own])

    def _check(self, block: Block, keys: list[str], found: list[bytes | None]) -> BlockValues | list[Damage]:
        stage, record = self.stage, found[0] or b""
        if problem := _problem(found[0], self._sizes[0]):
            return [Damage(keys[0], problem)]
        damage, chunks = [], []
        for i, (key, chunk, size) in enumerate(zip(keys[1:], found[1:], self._sizes[1:], strict=False)):
            expected = record[i * layout.DIGEST_BYTES : (i + 1) * layout.DIGEST_BYTES]
            if chunk is not None and self._digest(block, key, chunk) == expected:
                chunks.append(chunk)
            else:
                damage.append(Damage(key, _problem(chunk, size) or "misplaced"))
        if damage:
            return damage
        shape = stage.shape_of(block)
        state: dict[str, Any] = {}
        for array, chunk in zip(self._arrays, chunks[1:], strict=False):
            columns = layout.decode(chunk, array.dtype, array.chunk_shape, shape[:1]).reshape(shape[0], -1)
            state.update(zip(array.entries, columns.T, strict=True))
        return BlockValues(layout.decode(chunks[0], "float64", stage.chunk_shape, shape), state)


def _problem(chunk: bytes | None, size: int) -> str | None:
    """What a chunk shows by itself."""
    if chunk is None:
        return "missing"
    if len(chunk) > 4 and layout.is_sealed(chunk):
        return None if len(chunk) == size else "misplaced"
    return "truncated" if len(chunk) < size else "corrupt"
