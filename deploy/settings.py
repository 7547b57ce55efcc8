"""The `[cluster]` table."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

_MEMORY_UNITS = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def walltime_seconds(text: str) -> int:
    """In any of Slurm's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match is None:
        raise ValueError('expected a time such as "02:30:00" or "1-12:00:00"')
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


def memory_bytes(text: str) -> int:
    """Units are powers of 1024, as in Slurm, however they are spelled."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt])(?:i?b)?", text.lower())
    if match is None:
        raise ValueError('expected a size with its unit, such as "16GB"')
    return int(float(match[1]) * _MEMORY_UNITS[match[2]])


def _walltime(text: str) -> str:
    if walltime_seconds(text) < 60:
        raise ValueError('expected at least a minute, which is "00:01:00"')
    return text


def _memory(text: str) -> str:
    memory_bytes(text)
    return text


def _word(text: str) -> str:
    if not re.fullmatch(r"\w[\w.,:@+/-]*", text):
        raise ValueError("expected one word of letters, digits and . , : @ + / - _")
    return text


def _directive(text: str) -> str:
    text = text.removeprefix("#SBATCH").strip()
    if not text.startswith("-") or not text.isprintable():
        raise ValueError('expected one sbatch option on one line, such as "--qos=long"')
    return text


def _as_list(value: object) -> object:
    return value.splitlines() if isinstance(value, str) else value


Word = Annotated[str, AfterValidator(_word)]
Memory = Annotated[str, AfterValidator(_memory)]
# TOML reads an unquoted 02:00:00 as a time of day, and Slurm reads a bare number as minutes.
Walltime = Annotated[str, BeforeValidator(str), AfterValidator(_walltime)]


class ClusterSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, defer_build=True)

    kind: Literal["local", "inline", "existing", "slurm"] = Field(
        default="local",
        description="Where blocks run. `inline` is one process with no scheduler. An `address` or a "
        "`scheduler_file` implies `existing`. Keys of the other kinds are ignored.",
    )
    workers: int | None = Field(
        default=None, ge=1, le=1024, description="Local: worker processes. One for each core if left out."
    )

    address: str | None = Field(default=None, description="Existing: the scheduler, as `tls://host:8786`.")
    scheduler_file: str | None = Field(default=None, description="Existing: dask's scheduler file.")
    tls_ca_file: str | None = Field(default=None, description="Existing: the authority's certificate.")
    tls_cert: str | None = Field(default=None, description="Existing: the client's certificate.")
    tls_key: str | None = Field(default=None, description="Existing: the client's key, if not in `tls_cert`.")

    partition: Word | None = Field(default=None, description="Slurm: the partition.")
    account: Word | None = Field(default=None, description="Slurm: the account to charge.")
    jobs: int = Field(default=1, ge=1, le=10_000, description="Slurm: worker jobs to keep in the queue.")
    cores: int = Field(default=1, ge=1, le=1024, description="Slurm: cores a job, with one worker on each.")
    memory: Memory | None = Field(default=None, description="Slurm: memory a job. 1 GB a core if left out.")
    walltime: Walltime = Field(default="01:00:00", description="Slurm: each worker job's time limit.")
    interface: Word | None = Field(default=None, description="Slurm: the network interface, such as `ib0`.")
    driver_interface: Word | None = Field(
        default=None, description="Slurm: the driver's interface, if its node names it differently."
    )
    setup: Annotated[list[str], BeforeValidator(_as_list)] = Field(
        default=[], description="Slurm: shell lines that each job runs first, such as `module load python`."
    )
    directives: Annotated[list[Annotated[str, AfterValidator(_directive)]], BeforeValidator(_as_list)] = Field(
        default=[], description="Slurm: more sbatch options, such as `--qos=long`."
    )
    python: str | None = Field(default=None, description="Slurm: the jobs' Python. The driver's if left out.")
    tls: bool = Field(default=True, description="Slurm: encrypt and authenticate, with keys made for the run.")
    logs: str = Field(default="scrflow-logs", description="Slurm: a shared folder for the jobs' output.")
    driver_walltime: Walltime | None = Field(
        default=None, description="`scrflow submit`: the driver's time limit. `walltime` if left out."
    )
    driver_memory: Memory = Field(default="2GB", description="`scrflow submit`: memory for the driver itself.")

    @model_validator(mode="before")
    @classmethod
    def _imply_existing(cls, table: object) -> object:
        if isinstance(table, dict) and (table.get("address") or table.get("scheduler_file")):
            return {"kind": "existing"} | table
        return table

    @model_validator(mode="after")
    def _name_one_scheduler(self) -> Self:
        if self.kind == "existing":
            if (self.address is None) == (self.scheduler_file is None):
                raise ValueError("an existing cluster needs exactly one of `address` and `scheduler_file`.")
            if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (self.tls_ca_file and self.tls_cert):
                raise ValueError("TLS needs both `tls_ca_file` and `tls_cert`.")
        return self

    @property
    def job_bytes(self) -> int:
        return memory_bytes(self.memory) if self.memory else self.cores * 2**30
