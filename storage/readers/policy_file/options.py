"""What a job can say about a file of policies."""

from typing import Literal

from pydantic import Field

from scrflow.storage.readers.tables import TableFile

Column = Literal["type", "age", "sex", "term", "fund", "guarantee", "count", "id", "group", "elapsed_months"]


class PolicyFile(TableFile):
    columns: dict[Column, str] = Field(default={}, description="The file's own name for each column.")
    codes: dict[Literal["type", "sex", "term"], dict[str, str]] = Field(
        default={}, description="What the file's codes mean, by column."
    )
    constants: dict[Column, str | float] = Field(default={}, description="One value for a column that the file lacks.")
    round_ages: Literal["down", "nearest"] | None = Field(default=None, description="How ages become whole years.")
