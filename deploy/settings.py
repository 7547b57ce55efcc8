"""The `[cluster]` table."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

_MEMORY_UNITS = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
SHORT_OPTIONS = {
    "account": "A",
    "array": "a",
    "clusters": "M",
    "constraint": "C",
    "partition": "p",
    "qos": "q",
    "time": "t",
    "wait": "W",
}
_DASHBOARD_PORT = 8787  # dask's own
_LAST_PORT = 65535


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


def option_value(directives: Sequence[str], option: str) -> str | None:
    """The last value that these sbatch directives give the option, in any spelling. Empty for a flag."""
    short = f"|-{SHORT_OPTIONS[option]} *" if option in SHORT_OPTIONS else ""
    pattern = rf"""(?:^| )(?:--{option}(?:=| +|$){short})["']?([^\s"']*)"""
    unquoted = (re.sub(r"""(["'])[^"']* [^"']*\1| #.*""", "", directive) for directive in directives)
    values = [value for directive in unquoted for value in re.findall(pattern, directive)]
    return values[-1] if values else None


def has_option(directives: Sequence[str], option: str) -> bool:
    return option_value(directives, option) is not None


def _option_bytes(directives: Sequence[str], option: str) -> int:
    """Zero if it is not given. Slurm reads a bare number as megabytes."""
    value = option_value(directives, option) or "0"
    try:
        return memory_bytes(f"{value}M" if value.isdigit() else value)
    except ValueError:
        return 0  # sbatch will say what is wrong with it


def port_range(text: str) -> range:
    match = re.fullmatch(r"(\d+) *[-:] *(\d+)", text)
    if match is None or not 0 < int(match[1]) <= int(match[2]) <= _LAST_PORT:
        raise ValueError('expected a range of ports, such as "9000-9100"')
    return range(int(match[1]), int(match[2]) + 1)


def dashboard_address(value: object) -> str | None:
    """As host:port. None if there is to be no dashboard."""
    if value is False:
        return None
    match = re.fullmatch(r"(?:([\w.-]*):)?(\d+)", str(_DASHBOARD_PORT if value is True else value))
    if match is None or int(match[2]) > _LAST_PORT:
        raise ValueError('expected true, false, a port, or an address such as "10.1.2.3:8787"')
    return f"{match[1] or '127.0.0.1'}:{match[2]}"


def _ports(text: str) -> str:
    port_range(text)
    return text


def _dashboard(value: object) -> object:
    dashboard_address(value)
    return value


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
Directives = Annotated[list[Annotated[str, AfterValidator(_directive)]], BeforeValidator(_as_list)]
# TOML reads an unquoted 02:00:00 as a time of day, and Slurm reads a bare number as minutes.
Walltime = Annotated[str, BeforeValidator(str), AfterValidator(_walltime)]


class ClusterSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, defer_build=True)

    kind: Literal["local", "inline", "existing", "slurm", "allocation"] = Field(
        default="local",
        description="Where blocks run. `inline` is one process with no scheduler. `slurm` submits worker "
        "jobs, and `allocation` uses the nodes of the job that the coordinator is in, with the same keys. "
        "An `address` or a `scheduler_file` implies `existing`. Keys of the other kinds are ignored.",
    )
    workers: int | None = Field(
        default=None,
        ge=1,
        le=1024,
        description="Local and allocation: worker processes. One for each core if left out.",
    )
    dashboard: Annotated[bool | int | str, BeforeValidator(_dashboard)] = Field(
        default=False,
        description="Local and Slurm: dask's dashboard. `true` is 127.0.0.1:8787; or give a port, or `host:port`.",
    )
    tls: bool = Field(
        default=True,
        description="Local and Slurm: encrypt and authenticate, with keys made for the run. Without it, anyone who "
        "can reach the cluster's ports can run code as you.",
    )

    address: str | None = Field(default=None, description="Existing: the scheduler, as `tls://host:8786`.")
    scheduler_file: str | None = Field(default=None, description="Existing: dask's scheduler file.")
    tls_ca_file: str | None = Field(default=None, description="Existing: the authority's certificate.")
    tls_cert: str | None = Field(default=None, description="Existing: the client's certificate.")
    tls_key: str | None = Field(default=None, description="Existing: the client's key, if not in `tls_cert`.")

    partition: Word | None = Field(default=None, description="Slurm: the partition.")
    account: Word | None = Field(default=None, description="Slurm: the account to charge.")
    jobs: int = Field(default=1, ge=1, le=10_000, description="Slurm: worker jobs to keep in the queue.")
    nodes: int = Field(default=1, ge=1, le=10_000, description="Allocation: nodes that `scrflow submit` asks for.")
    cores: int = Field(default=1, ge=1, le=1024, description="Slurm: cores per job or node, with one worker on each.")
    memory: Memory | None = Field(default=None, description="Slurm: memory per job or node. 1 GB per core if left out.")
    walltime: Walltime = Field(default="01:00:00", description="Slurm: each worker job's time limit.")
    interface: Word | None = Field(default=None, description="Slurm: the network interface, such as `ib0`.")
    driver_interface: Word | None = Field(
        default=None, description="Slurm: the coordinator's interface, if its node names it differently."
    )
    port: int | None = Field(
        default=None, ge=1, le=_LAST_PORT, description="Slurm: the coordinator's port. Any free one if left out."
    )
    worker_ports: Annotated[str, AfterValidator(_ports)] | None = Field(
        default=None, description="Slurm: the ports that workers may listen on, such as `9000-9100`."
    )
    setup: Annotated[list[str], BeforeValidator(_as_list)] = Field(
        default=[], description="Slurm: shell lines that each job runs first, such as `module load python`."
    )
    directives: Directives = Field(
        default=[],
        description="Slurm: more sbatch options, such as `--qos=long`. `--mem-per-cpu` takes the place of `memory`.",
    )
    python: str | None = Field(default=None, description="Slurm: the jobs' Python. The coordinator's if left out.")
    logs: str = Field(default="scrflow-logs", description="Slurm: a shared folder for the jobs' output.")
    driver_walltime: Walltime | None = Field(
        default=None, description="`scrflow submit`: the coordinator's time limit. `walltime` if left out."
    )
    driver_memory: Memory = Field(default="2GB", description="`scrflow submit`: memory for the coordinator itself.")
    driver_directives: Directives | None = Field(
        default=None, description="`scrflow submit`: the coordinator's sbatch options. `directives` if left out."
    )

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

    def bytes_for(self, workers: int) -> int:
        """The memory to ask Slurm for, for this many workers in one job or on one node."""
        directed = _option_bytes(self.directives, "mem") or _option_bytes(self.directives, "mem-per-cpu") * workers
        return directed or (memory_bytes(self.memory) if self.memory else workers * 2**30)

    @property
    def job_bytes(self) -> int:
        return self.bytes_for(self.cores)
