"""How a file of economic scenarios is laid out: its key columns, its variables and its times."""

import calendar
import contextlib
import datetime
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from scrflow.tasks.actuarial.scenarios.economy import Economy, ScenarioTable
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

VariableKind = Literal["deflator", "cash", "zcb", "spot", "continuous_spot", "index", "return"]
_BY_TERM, _BY_FUND = ("zcb", "spot", "continuous_spot"), ("index", "return")
_DEFAULT_TERMS = [1.0, 10.0]
_MOST_ENTRIES, _MOST_COLUMNS, _LONGEST_TEXT = 500, 20, 200
_DATES = {"YYYY": "%Y", "YYYYMM": "%Y%m", "YYYY-MM-DD": "%Y-%m-%d"}
_START = re.compile(r"([12][0-9]{3})-?([0-9]{2})(?:-([0-9]{2}))?")

# For each kind: its name, and its CLASS, MEASURE and TERM in Prophet's style.
_NAMES: dict[VariableKind, tuple[str, list[str]]] = {
    "deflator": ("deflator", ["VALN", "DEF", "0"]),
    "cash": ("cash", ["CASH", "RET_IDX", "0"]),
    "zcb": ("zcb_{term}", ["ZCB", "PRICE", "{term}"]),
    "spot": ("spot_{term}", ["ZCB", "SPOT", "{term}"]),
    "continuous_spot": ("continuous_spot_{term}", ["ZCB", "CONT_SPOT", "{term}"]),
    "index": ("{fund}", ["{FUND}", "RET_IDX", "0"]),
    "return": ("{fund}_return", ["{FUND}", "RETURN", "0"]),
}


def _distinct(terms: list[float]) -> list[float]:
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise ValueError(f"the term {repeated[0]:g} is there twice; give each once")
    return terms


_Terms = Annotated[list[Annotated[float, Field(gt=0)]], Field(max_length=_MOST_ENTRIES), AfterValidator(_distinct)]


class KeyColumn(Keys):
    heading: str = Field(min_length=1, description="In the file's first line.")
    holds: Literal["id", "simulation", "time", "name"] | None = Field(
        default=None,
        description="The request's `id`; its `simulation`, a number from 1; the time, in the long layout; or the next "
        "part of the variable's name, in the others.",
    )
    text: str | None = Field(default=None, description="In place of `holds`: the same text in every row.")

    @model_validator(mode="after")
    def _has_one_content(self) -> Self:
        if (self.holds is None) == (self.text is None):
            raise ValueError('give either `holds`, such as "simulation", or a constant `text`')
        return self


class VariableKeys(Keys):
    kind: VariableKind = Field(description="What is written.")
    name: list[str] | None = Field(
        default=None,
        min_length=1,
        max_length=_MOST_COLUMNS,
        description="A text, or a list with a text for each column that holds a name. `{term}` stands for the term, "
        "`{fund}` for the fund, and `{FUND}` for it in capitals.",
    )
    scale: float = Field(default=1.0, gt=0, le=1e9, description="A factor: 100 for per cent, or for an index from 100.")
    terms: _Terms | None = Field(
        default=None, min_length=1, description="Of a price or a spot rate, in place of the economy's `terms`."
    )
    fund: str | None = Field(default=None, description="Of an index or a return. Each fund in turn, if left out.")

    @field_validator("name", mode="before")
    @classmethod
    def _as_parts(cls, name: object) -> object:
        if isinstance(name, list):
            return [str(part) if type(part) is int else part for part in name]
        return [name] if isinstance(name, str) else name

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        name = "\n".join(self.name or ())
        if self.kind not in _BY_TERM and (self.terms is not None or "{term}" in name):
            raise ValueError(f'the kind "{self.kind}" has no term; remove `terms`, and {{term}} from the name')
        if self.kind not in _BY_FUND and (self.fund is not None or "{fund}" in name or "{FUND}" in name):
            raise ValueError(f'the kind "{self.kind}" has no fund; remove `fund`, and {{fund}} from the name')
        return self


class ScenarioVariable(NamedTuple):
    """One series of a file: a column of the long layout, or a row of the wide one."""

    kind: VariableKind
    name: tuple[str, ...]
    scale: float
    term: float = 0.0
    fund: str = ""

    def values(self, table: ScenarioTable) -> Floats:
        """(time, simulation)"""
        match self.kind:
            case "deflator":
                values = table.discount_factors
            case "cash":
                values = 1 / table.discount_factors
            case "zcb":
                values = table.bond(self.term)
            case "spot":
                values = np.expm1(np.log(1 / table.bond(self.term)) / self.term)
            case "continuous_spot":
                values = np.log(1 / table.bond(self.term)) / self.term
            case "index":
                values = table.index(self.fund)
            case "return":
                # The stress is the return at time 0. Without it, a file of returns would hide a fall in the market.
                values = np.concatenate([table.index(self.fund)[:1] - 1, table.returns[self.fund]])
        return self.scale * values


class ScenarioLayout(Keys):
    """The keys of `[model.economy]` that say what its files hold. Those that are None follow `layout`."""

    layout: Literal["long", "wide", "prophet"] = Field(
        default="long",
        description="A row for each simulation and time; a row for each simulation and variable; or that in Prophet's "
        "style.",
    )
    terms: _Terms = Field(default=_DEFAULT_TERMS, description="In years, of the bond prices and spot rates.")
    variables: list[VariableKeys] | None = Field(
        default=None,
        min_length=1,
        max_length=_MOST_ENTRIES,
        description="All that is written, in order. If left out: the deflator, the bond prices and each fund's index.",
    )
    columns: list[KeyColumn] | None = Field(
        default=None, max_length=_MOST_COLUMNS, description="The key columns, in order, in place of the layout's own."
    )
    time: Literal["years", "steps", "YYYY", "YYYYMM", "YYYY-MM-DD"] | None = Field(
        default=None,
        description="How a time is written. Years and steps count from 0, and a date is a month's last day. If left "
        'out: "YYYYMM" in Prophet\'s style, and otherwise "years".',
    )
    start: str | None = Field(
        default=None, description='For dates: the month at whose end time 0 lies, as in "2026-12". That is the horizon.'
    )
    currency: str | None = Field(
        default=None, description='The text of the column `ECONOMY` in Prophet\'s style. "EUR" if left out.'
    )
    separator: Literal[",", ";", "tab"] = Field(default=",", description="Between the cells of a row.")
    decimal: Literal[".", ","] = Field(default=".", description="The decimal mark.")
    line_end: Literal["lf", "crlf"] = Field(default="lf", description='"crlf" for software that needs Windows lines.')
    digits: int = Field(default=10, ge=5, le=17, description="The significant digits of each value.")

    @field_validator("start", mode="before")
    @classmethod
    def _as_month(cls, start: object) -> str | None:
        if start is None:
            return None
        if found := _START.fullmatch(str(start)):
            with contextlib.suppress(ValueError):
                end = _month_end(int(found[1]), int(found[2]))
                if found[3] is None or int(found[3]) == end.day:
                    return f"{end:%Y-%m}"
        raise ValueError('expected a month such as "2026-12", or its last day')

    @property
    def is_long(self) -> bool:
        return self.layout == "long"

    @property
    def key_columns(self) -> list[KeyColumn]:
        """They lead each row. Prophet's marker is one of them, and its heading counts them all."""
        if self.layout == "prophet":
            usual = [
                KeyColumn(heading="SIMULATION", holds="simulation"),
                KeyColumn(heading="ECONOMY", text="EUR" if self.currency is None else self.currency),
                *(KeyColumn(heading=heading, holds="name") for heading in ("CLASS", "MEASURE", "TERM")),
            ]
            keys = usual if self.columns is None else self.columns
            return [KeyColumn(heading=f"!{len(keys) + 1}", text="*"), *keys]
        if self.columns is not None:
            return self.columns
        time, name = KeyColumn(heading="time", holds="time"), KeyColumn(heading="variable", holds="name")
        return [KeyColumn(heading="id", holds="id"), time if self.is_long else name]

    @property
    def longest_term(self) -> float:
        """In years: how far beyond the last time the curve must reach."""
        return max((term for entry in self._entries for term in self._terms_of(entry)), default=0.0)

    def written(self, funds: Collection[str]) -> list[ScenarioVariable]:
        """The file's variables, in order, in an economy with these funds."""
        variables = []
        for entry in self._entries:
            plain, in_parts = _NAMES[entry.kind]
            name = entry.name or (in_parts if self.layout == "prophet" else [plain])
            if entry.kind in _BY_FUND:
                each = [(0.0, fund) for fund in (funds if entry.fund is None else [entry.fund])]
            else:
                each = [(term, "") for term in self._terms_of(entry)] if entry.kind in _BY_TERM else [(0.0, "")]
            for term, fund in each:
                parts = tuple(self._filled(part, term, fund) for part in name)
                variables.append(ScenarioVariable(entry.kind, parts, entry.scale, term, fund))
        return variables

    def time_labels(self, economy: Economy) -> list[str]:
        if self._time == "steps":
            return [str(step) for step in range(len(economy.times))]
        if self._time == "years":
            return [self._number(time) for time in economy.times.tolist()]
        assert self.start is not None
        year, month = map(int, self.start.split("-"))
        later = [divmod(month - 1 + round(12 * time), 12) for time in economy.times.tolist()]
        return [_month_end(year + years, months + 1).strftime(_DATES[self._time]) for years, months in later]

    def headings(self, economy: Economy) -> list[str]:
        keys = [column.heading for column in self.key_columns]
        if self.is_long:
            return keys + [variable.name[0] for variable in self.written(economy.volatilities)]
        return keys + self.time_labels(economy)

    def check_against(self, economy: Economy, drivers: Sequence[str]) -> None:
        """Raises an InputError if it cannot lay out this economy."""
        if taken := [name for name in drivers if name.strip().casefold() == "simulation"]:
            raise InputError(
                f'model.risk_drivers.{taken[0]}: with [model.economy], a request has its own column "simulation". '
                "Give the driver another name."
            )
        if self.separator == self.decimal:
            raise _refusal("decimal", 'a comma cannot also part the cells. Set separator = ";" or "tab"')
        self._check_times(round(1 / economy.length))
        self._check_columns()
        self._check_variables(economy.volatilities)
        if twice := _repeated([heading] for heading in self.headings(economy)):
            raise _refusal(
                "columns" if self.columns else "variables",
                f'two columns would have the heading "{twice[0]}". Rename a fund, a variable or a key column',
            )

    @property
    def _time(self) -> str:
        return self.time or ("YYYYMM" if self.layout == "prophet" else "years")

    @property
    def _entries(self) -> list[VariableKeys]:
        return self.variables or [VariableKeys(kind="deflator"), VariableKeys(kind="zcb"), VariableKeys(kind="index")]

    def _terms_of(self, entry: VariableKeys) -> list[float]:
        return (entry.terms or self.terms) if entry.kind in _BY_TERM else []

    def _number(self, years: float) -> str:
        return f"{years:.10g}".replace(".", self.decimal)

    def _filled(self, part: str, term: float, fund: str) -> str:
        if part == "{term}":  # a cell of its own is a number, so it has the file's decimal mark
            return self._number(term)
        fills = {"{term}": f"{term:.10g}", "{fund}": fund, "{FUND}": fund.upper()}
        return re.sub(r"\{(term|fund|FUND)\}", lambda found: fills[found[0]], part)

    def _check_times(self, steps_per_year: int) -> None:
        if self._time not in _DATES:
            if self.start is not None:
                raise _refusal("start", f'the times are in {self._time}. Remove it, or set time = "YYYYMM" for dates')
        elif self.start is None:
            raise _refusal(
                "start",
                'missing. The times are dates, so give the month of time 0, which is the horizon: start = "2026-12"',
            )
        elif 12 % steps_per_year:
            raise _refusal(
                "time",
                f"dates need steps of whole months, and a year has {steps_per_year} steps. Set steps_per_year to 1, 2, "
                '3, 4, 6 or 12, or set time = "steps"',
            )
        elif self._time == "YYYY" and steps_per_year > 1:
            raise _refusal("time", f'"YYYY" would give {steps_per_year} steps the same date. Use "YYYYMM"')

    def _check_columns(self) -> None:
        if self.currency is not None:
            if self.layout != "prophet" or self.columns is not None:
                raise _refusal(
                    "currency",
                    'it is for layout = "prophet" with its own columns. Remove it, and put { heading = "ECONOMY", '
                    'text = "EUR" } in `columns`',
                )
            require_plain_text("model.economy.currency", self.currency)
        for column in self.columns or ():
            require_plain_text("model.economy.columns", column.heading, column.text or "")
            if self.layout == "prophet" and column.text == "*":
                raise _refusal("columns", 'layout = "prophet" writes the marker "*" itself. Remove that column')
        held = {column.holds for column in self.key_columns}
        needed, across = ("time", "name") if self.is_long else ("name", "time")
        if not held & {"id", "simulation"}:
            raise _refusal("columns", 'none says which simulation a row is of. Add one that holds "id" or "simulation"')
        if across in held:
            raise _refusal("columns", f'layout "{self.layout}" has each {across} as a heading, so no column holds it')
        if needed not in held:
            raise _refusal("columns", f'layout "{self.layout}" needs a column with holds = "{needed}". Add one')

    def _check_variables(self, funds: Collection[str]) -> None:
        for entry in self.variables or ():
            if entry.fund is not None and entry.fund not in funds:
                raise _refusal(
                    "variables", f'there is no fund "{entry.fund}". Name one of: {", ".join(funds) or "none"}'
                )
            if (entry.kind in _BY_FUND and not funds) or (entry.kind in _BY_TERM and not self._terms_of(entry)):
                missing = "funds" if entry.kind in _BY_FUND else "terms"
                raise _refusal("variables", f'the kind "{entry.kind}" needs `{missing}`. Give some, or remove it')
        uses_terms = any(entry.kind in _BY_TERM and entry.terms is None for entry in self._entries)
        if not uses_terms and self.terms not in ([], _DEFAULT_TERMS):
            raise _refusal("terms", 'none of the `variables` uses them. Remove them, or add { kind = "zcb" } there')
        parts = 1 if self.is_long else sum(column.holds == "name" for column in self.key_columns)
        variables = self.written(funds)
        for variable in variables:
            require_plain_text(f"model.economy.{'variables' if self.variables else 'funds'}", *variable.name)
            if len(variable.name) != parts:
                wanted = "one text" if parts == 1 else f"a list of {parts} texts, one for each column that holds a name"
                raise _refusal(
                    "variables", f'the kind "{variable.kind}" is named {list(variable.name)}. Make its `name` {wanted}'
                )
            if not "".join(variable.name).strip():
                raise _refusal("variables", f'the kind "{variable.kind}" has an empty name. Give it one')
        if twice := _repeated(variable.name for variable in variables):
            raise _refusal(
                "variables",
                f'two would have the name "{", ".join(twice)}". Rename a fund, or give each variable its own `name`, '
                "with {term} or {fund} in it if it stands for several",
            )


def require_plain_text(where: str, *texts: str) -> None:
    """The software must get a name unchanged, so one that is unsafe is refused, and not guarded by an apostrophe."""
    for text in texts:
        if len(text) > _LONGEST_TEXT:
            raise InputError(f"{where}: {text[:30]!r}... has over {_LONGEST_TEXT} characters. Shorten it.")
        if not text.isprintable():
            raise InputError(f"{where}: {text!r} has a character that cannot be printed. Remove it.")
        if text.lstrip().startswith(("=", "+", "-", "@")):
            raise InputError(
                f"{where}: a spreadsheet would run {text!r} as a formula. Start it with none of =, +, - and @."
            )


def _refusal(key: str, reason: str) -> InputError:
    return InputError(f"model.economy.{key}: {reason}.")


def _repeated(names: Iterable[Sequence[str]]) -> Sequence[str] | None:
    """The first that came before. Much software ignores case, and spaces around a name."""
    seen = set()
    for name in names:
        if (key := tuple(part.strip().casefold() for part in name)) in seen:
            return name
        seen.add(key)
    return None


def _month_end(year: int, month: int) -> datetime.date:
    return datetime.date(year, month, calendar.monthrange(year, month)[1])
