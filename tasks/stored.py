"""Records that a store holds as JSON. The names of their fields are part of its format."""

import dataclasses
import functools
import json
import operator
from typing import Annotated, Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    ConfigDict,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    model_serializer,
    model_validator,
)

from scrflow.tasks.arrays import Floats, Integers

Document: TypeAlias = dict[str, Any]
"""JSON, as the store holds it. Only the record that owns a document names its keys."""

Value = TypeVar("Value")

AsIs: TypeAlias = Annotated[Value, GetPydanticSchema(lambda _, schema_of: schema_of(Any))]
"""JSON already, which is not checked."""
UnlessNone: TypeAlias = Annotated[Value | None, Field(exclude_if=lambda value: value is None)]
UnlessEmpty: TypeAlias = Annotated[Value, Field(exclude_if=operator.not_)]
"""The key is left out if the value is empty, false or None. So adding such a field changes no earlier document."""
NotStored: TypeAlias = Annotated[AsIs[Value], Field(exclude=True)]

_Lists: TypeAlias = Annotated[Value, PlainSerializer(lambda array: array.tolist())]
StoredFloats: TypeAlias = _Lists[Annotated[Floats, PlainValidator(lambda lists: np.array(lists, np.float64))]]
StoredIntegers: TypeAlias = _Lists[Annotated[Integers, PlainValidator(lambda lists: np.array(lists, np.int64))]]
StoredFlags: TypeAlias = _Lists[Annotated[NDArray[np.bool_], PlainValidator(lambda lists: np.array(lists, bool))]]


class Stored:
    """The base of a dataclass that is written as JSON and read back, with every bit of every number.

    Each field is stored under its name, or under its `Field(alias=...)`: give a renamed field its old name as that.
    A field may be another dataclass. One that an earlier format lacks needs a default.
    """

    __pydantic_config__: ClassVar = ConfigDict(serialize_by_alias=True)

    @classmethod
    @functools.cache
    def _adapter(cls) -> TypeAdapter[Any]:
        """Made at first use, since each takes milliseconds."""
        return TypeAdapter(cls)

    def document(self) -> Document:
        """Equal to what a store gives back, so it has lists for tuples."""
        # pydantic's own JSON would turn NaN into null, and refuse a file's name that is not Unicode.
        document: Document = json.loads(json.dumps(self._adapter().dump_python(self)))
        return document

    @classmethod
    def from_document(cls, found: Document) -> Self:
        record: Self = cls._adapter().validate_python(found)
        return record


class Flattened(Stored):
    """Its first field is a record too, whose keys are stored beside its own."""

    @classmethod
    def _first(cls: Any) -> str:
        return dataclasses.fields(cls)[0].name

    @model_serializer(mode="wrap")
    def _flattened(self, write: SerializerFunctionWrapHandler) -> Any:
        own = write(self)
        return own.pop(self._first()) | own

    @model_validator(mode="before")
    @classmethod
    def _nested(cls, found: Document) -> Document:
        return found | {cls._first(): found}
