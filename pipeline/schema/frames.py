"""pandas objects as NumPy arrays and text, from which they are built again. pandas is imported only to read one."""

import contextlib
import importlib
from typing import Any

_KINDS = ("DataFrame", "Series", "MultiIndex", "RangeIndex", "Index", "Timestamp")


def kind_of(value: Any) -> str | None:
    """The name of its pandas class, if that is one that can be taken apart."""
    if type(value).__module__.partition(".")[0] != "pandas":
        return None
    names = {base.__name__ for base in type(value).__mro__}
    return next((kind for kind in _KINDS if kind in names), None)


def _column(values: Any) -> list[Any]:
    """Of a series or an index: its values, its type, and the frequency of its dates."""
    if values.dtype.name == "category":
        return [values.array.codes, [values.dtype.categories, bool(values.dtype.ordered)], None]
    if values.dtype.name.startswith("period"):
        return [values.astype(str).to_numpy(object), values.dtype.name, None]
    if type(values.dtype).__module__.startswith("numpy"):
        return [values.to_numpy(), values.dtype.name, getattr(values, "freqstr", None)]
    return [values.to_numpy(object, na_value=None), values.dtype.name, getattr(values, "freqstr", None)]


def _index(pandas: Any, values: Any, kind: Any, frequency: str | None) -> Any:
    if not isinstance(kind, str):
        return pandas.Index(pandas.Categorical.from_codes(values, *kind))
    index = pandas.Index(values, dtype=kind, tupleize_cols=False)
    return type(index)(index, freq=frequency) if frequency else index


def taken_apart(value: Any) -> list[Any]:
    """Its kind, then its parts, which may be pandas objects themselves."""
    match kind := kind_of(value):
        case "DataFrame":
            return [kind, value.index, value.columns, [_column(column) for _, column in value.items()]]
        case "Series":
            return [kind, value.index, value.name, _column(value)]
        case "MultiIndex":
            return [kind, list(value.levels), list(value.codes), list(value.names)]
        case "RangeIndex":
            return [kind, range(value.start, value.stop, value.step), value.name]
        case "Index":
            return [kind, value.name, _column(value)]
    return [kind, value.to_datetime64(), None if value.tz is None else str(value.tz)]


def put_together(parts: list[Any]) -> Any:
    pandas = importlib.import_module("pandas")
    match parts:
        case ["DataFrame", index, names, columns]:
            rows = pandas.RangeIndex(len(index))
            series = {n: put_together(["Series", rows, None, column]) for n, column in enumerate(columns)}
            return pandas.DataFrame(series, rows).set_axis(index).set_axis(names, axis=1)
        case ["Series", index, name, column]:
            values = _index(pandas, *column)
            return pandas.Series(values.array, index, values.dtype, name)
        case ["MultiIndex", levels, codes, names]:
            return pandas.MultiIndex(levels, codes, names=names)
        case ["RangeIndex", span, name]:
            return pandas.RangeIndex(span, name=name)
        case ["Index", name, column]:
            return _index(pandas, *column).set_names([name])
    moment, zone = pandas.Timestamp(parts[1]), parts[2]
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def _marks(value: Any) -> Any:
    """What `equals` does not compare."""
    if kind_of(value) in ("DataFrame", "Series"):
        return [_marks(axis) for axis in value.axes], str(value.dtypes), value.attrs
    return type(value), str(value.dtype), list(value.names)


def is_unchanged(value: Any, restored: Any) -> bool:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        if kind_of(value) == "Timestamp":
            return bool(value == restored and value.utcoffset() == restored.utcoffset())
        return bool(value.equals(restored)) and _marks(value) == _marks(restored)
    return False


def listed(value: Any) -> Any:
    """For people to read. A series is its values alone."""
    if kind_of(value) == "DataFrame":
        return {"index": value.index, "columns": value.columns, "rows": value.to_numpy(object)}
    return value.tolist()
