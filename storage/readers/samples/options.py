"""What a job can say about files of scenarios and results."""

from pydantic import Field, model_validator

from scrflow.storage.readers.tables import TableFile
from scrflow.tasks.keys import Keys


class ScenarioFile(TableFile):
    id_column: str | None = Field(default=None, description="The name or the letter of the column of ids.")


class SampleFiles(Keys):
    """A job gives either one file that holds everything, or a table of these keys."""

    inputs: ScenarioFile = Field(
        description="The id and the drivers of each scenario, and without `results` its value."
    )
    results: ScenarioFile | None = Field(default=None, description="The id and the value of each scenario.")
    standard_errors: ScenarioFile | None = Field(default=None, description="The id and the value's standard error.")
    id_column: str | None = Field(default=None, description="The column of ids, in each file that names none itself.")
    value_column: str | None = Field(default=None, description="The column of values, if that is not plain.")
    error_column: str | None = Field(default=None, description="The column of standard errors, if that is not plain.")

    @model_validator(mode="before")
    @classmethod
    def _one_file(cls, value: object) -> object:
        if isinstance(value, dict) and "file" in value and "inputs" not in value:
            own = {key: item for key, item in value.items() if key in ScenarioFile.model_fields}
            return {key: item for key, item in value.items() if key not in own} | {"inputs": own}
        return {"inputs": value} if isinstance(value, str) else value
