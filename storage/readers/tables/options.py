"""What a job can say about how a file is laid out."""

import datetime
from typing import Literal, TypeAlias

from pydantic import Field, field_validator, model_validator

from scrflow.tasks.keys import Keys

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

Wanted: TypeAlias = str | bool | int | float | list[str | bool | int | float]
"""A value that a row must have, or several of which it must have one."""


class TableFile(Keys):
    """A job gives either the path alone or a table of these keys."""

    file: str = Field(min_length=1, description="The path, relative to the job file.")
    sheet: str | None = Field(default=None, description="The name of a workbook's sheet, if several hold data.")
    encoding: str | None = Field(default=None, description='The code page of a text file, such as "cp1252".')
    separator: str | None = Field(default=None, description='One character between cells, or "tab" or "space".')
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    header_row: int | None = Field(
        default=None, ge=0, description="The row of column names, counted from 1; 0 if none."
    )
    last_row: int | None = Field(default=None, ge=1, description="The last row to read, if totals or notes follow.")
    where: dict[str, Wanted] = Field(default={}, description="Keeps the rows with these values, by column.")

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: object) -> object:
        if not isinstance(value, str | dict | TableFile):
            raise ValueError('expected a path between quotation marks, or a table such as { file = "data.csv" }')
        return {"file": value} if isinstance(value, str) else value

    @field_validator("where", mode="before")
    @classmethod
    def _values_by_column(cls, where: object) -> object:
        if isinstance(where, dict):  # TOML reads 2025-06-30 without quotation marks as a date
            where = {key: str(item) if isinstance(item, datetime.date) else item for key, item in where.items()}
        for wanted in where.values() if isinstance(where, dict) else [None]:
            values = wanted if isinstance(wanted, list) else [wanted]
            if not values or not all(isinstance(value, str | int | float) for value in values):
                raise ValueError('expected a value or a list for each column, as in { year = 1, sex = ["M", "F"] }')
        return where

    @field_validator("encoding")
    @classmethod
    def _text_encoding(cls, encoding: str | None) -> str | None:
        try:
            b"text".decode(encoding or "utf-8", errors="replace")
        except (LookupError, ValueError):
            raise ValueError('expected an encoding such as "utf-8", "cp1252", "cp1250" or "mac-roman"') from None
        return encoding

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator is None:
            return None
        separator = _SEPARATOR_NAMES.get(separator.lower(), separator)
        if len(separator) != 1 or separator in '"\r\n' or separator.isalnum():
            raise ValueError('expected one character such as ";", or "tab" or "space"')
        return separator
