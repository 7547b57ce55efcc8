"""Methods: each plans stages and reduces them, and leaves the running to the runner."""

DEFAULT_METHOD = "guided"

METHODS = {
    "guided": "scrflow.pipeline.methods.guided:Guided",
    "exact": "scrflow.pipeline.methods.exact:Exact",
    "nested": "scrflow.pipeline.methods.nested:Nested",
    "lsmc": "scrflow.pipeline.methods.lsmc:Lsmc",
    "mlmc": "scrflow.pipeline.methods.mlmc:Mlmc",
    "metamodel": "scrflow.pipeline.methods.metamodel:Metamodel",
    "mean": "scrflow.pipeline.methods.mean:Mean",
    "dimension": "scrflow.pipeline.methods.dimension:Dimension",
}
