"""A result's proxy at work: its values in given scenarios, and its table. None of the model's code runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.loading.stored_proxy import gap_warning, no_proxy, own_scr
from scrflow.pipeline.methods.findings import ProxySummary
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.schema.tables import suggest
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.export import PowerTable, VariableTable, exported
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.proxy.profiles import Band, jackknife
from scrflow.tasks.proxy.regression import Proxy

_MOST_NAMED = 8
_NOTABLE_NOISE = 0.1  # of the SCR, as a 95% half-width


def _column(name: str, given: Any) -> Floats:
    try:
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        column = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f'predict: expected only numbers for driver "{name}", and no text or empty cell.') from None
    if column.ndim > 1:
        raise InputError(f'predict: expected a number or a list for driver "{name}", found the shape {column.shape}.')
    if len(bad := np.flatnonzero(~np.isfinite(column))):
        raise InputError(f'predict: driver "{name}" is {column.flat[bad[0]]} at position {bad[0]}. Give a number.')
    return np.asarray(column)


@dataclass(frozen=True)
class ProxyInUse:
    summary: ProxySummary
    proxy: Proxy
    warnings: list[str]
    """For any use of it."""

    @classmethod
    def of(cls, result: ResultFields) -> "ProxyInUse":
        if (summary := result.proxy) is None:
            raise InputError(no_proxy(result.method, result.store))
        warnings = []
        if result.validation is not None and not result.validation["passed"]:
            warnings.append("This proxy failed its validation: see `scrflow status`.")
        if own := own_scr(summary, result.scr):
            warnings.append(f"Valuations do not correct the proxy's values. {gap_warning(summary, result.scr) or own}")
        return cls(summary, Proxy.from_document(summary["fit"]), warnings)

    def table(self) -> PowerTable | VariableTable:
        return exported(self.proxy)

    def state(self, scenarios: Any) -> State:
        """From a mapping or a data frame. A single number stands for every scenario."""
        drivers = self.proxy.basis.drivers
        if not callable(getattr(scenarios, "items", None)):
            raise InputError(
                f'predict: expected a dictionary such as {{"{drivers[0]}": [...]}} or a pandas DataFrame, found '
                f"{type(scenarios).__name__}."
            )
        given: dict[str, Any] = {}
        for name, entry in scenarios.items():
            if name not in drivers:
                raise InputError(f'predict: the proxy has no driver "{name}". {suggest(str(name), drivers, "drivers")}')
            if name in given:
                raise InputError(f'predict: there are two columns "{name}". Keep one.')
            given[name] = entry
        if missing := [name for name in drivers if name not in given]:
            more = f" and {len(missing) - _MOST_NAMED:,} more" if len(missing) > _MOST_NAMED else ""
            raise InputError(
                f"predict: there are no values for {', '.join(missing[:_MOST_NAMED])}{more}. Give every driver; their "
                'bases are in result.proxy["drivers"].'
            )
        columns = {name: _column(name, given[name]) for name in drivers}
        lengths = {len(column): name for name, column in columns.items() if column.ndim}
        if len(lengths) > 1 or 0 in lengths:
            found = ", ".join(f"{count:,} for {name}" for count, name in lengths.items())
            raise InputError(f"predict: expected as many values for each driver, and at least one; found {found}.")
        return {name: np.broadcast_to(column, max(lengths, default=1)) for name, column in columns.items()}

    def values(self, state: State, ids: Sequence[object] | None = None, source: str = "predict") -> Band:
        """The `ids` and the `source` name a scenario that has none."""
        with np.errstate(all="ignore"):
            band = jackknife(self.proxy, state)
        if not (is_finite := np.isfinite(band.value)).all():
            first = f"at position {is_finite.argmin()}" if ids is None else ids[int(is_finite.argmin())]
            raise InputError(f"{source}: scenario {first} is so far outside the fitted range that the proxy overflows.")
        return band

    def warnings_on(self, state: State, band: Band) -> list[str]:
        ranges = {driver["name"]: (driver["low"], driver["high"]) for driver in self.summary["drivers"]}
        outside, bounds = Outside.of(ranges, state), self.proxy.bounds
        if bounds is None:
            return list(filter(None, [outside.warning("scenarios", tolerated=0)]))
        warnings = [outside.warning("scenarios", tolerated=0, remedy="Value them in full.")]
        free, rounding = replace(self.proxy, bounds=None, steps=()).predict(state), 1e-6 * np.abs(bounds).max()
        if held := np.count_nonzero(np.abs(free - free.clip(*bounds)) > rounding):
            warnings.append(
                f"In {held:,} of {len(free):,} scenarios the proxy is held at the least or the most value that its fit "
                "met. The true value may lie far beyond, and the interval does not show that."
            )
        if noisy := np.count_nonzero(band.high - band.value > _NOTABLE_NOISE * abs(self.summary["scr"]) + rounding):
            warnings.append(
                f"In {noisy:,} of {len(free):,} scenarios the fit's noise alone is more than {_NOTABLE_NOISE:.0%} of "
                "the SCR, as few valuations lie near them."
            )
        return list(filter(None, warnings))
