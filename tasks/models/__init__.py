"""Models: pure functions of standard normals."""

BUILT_IN = {
    "equity-linked": "scrflow.tasks.models.equity_linked:EquityLinked",
    "life-insurer": "scrflow.tasks.models.life_insurer:LifeInsurer",
    "put": "scrflow.tasks.models.put:Put",
}
"""Each model's factory, by name and not yet imported, so that a run loads only its own."""
