"""Before a store of format 1 or 2 goes on, what it read from users' files gets the checks that it never had."""

from dataclasses import replace

from scrflow.pipeline.loading.model_files import files_schema
from scrflow.pipeline.loading.recipe import Recipe


def checked_again(recipe: Recipe) -> Recipe:
    schema = files_schema(recipe.name) if recipe.kind == "built-in" else None
    warnings = schema.check_stored(recipe.parameters, recipe.arrays) if schema else []
    return replace(recipe, warnings=list(dict.fromkeys(recipe.warnings + warnings)))
