"""The base of every table of keys that a job can hold."""

from pydantic import BaseModel, ConfigDict


class Keys(BaseModel):
    """Frozen. An unknown key, a value of another type and a number that is not finite are all mistakes."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)
