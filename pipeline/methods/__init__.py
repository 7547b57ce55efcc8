"""Methods: each plans stages and reduces them, and leaves the running to the runner."""

METHODS = {
    "exact": "scrflow.pipeline.methods.exact:Exact",
    "nested": "scrflow.pipeline.methods.nested:Nested",
    "lsmc": "scrflow.pipeline.methods.lsmc:Lsmc",
    "mean": "scrflow.pipeline.methods.mean:Mean",
    "dimension": "scrflow.pipeline.methods.dimension:Dimension",
}
