"""Reads life tables, in the layouts of statistical offices, actuarial associations and users' own sheets."""

from scrflow.storage.readers.life_table_file.ages import AGE_HEADINGS, age_columns, ages_for, by_age
from scrflow.storage.readers.life_table_file.choosing import YEAR_HEADINGS, of_sex, of_year, rate_column
from scrflow.storage.readers.life_table_file.options import MortalityFile, Sex
from scrflow.storage.readers.life_table_file.rates import read_rates
from scrflow.storage.readers.life_table_file.sections import with_ages_named, with_sections_as_columns
from scrflow.storage.readers.life_table_file.soa import is_soa_csv, is_xtbml, read_soa_csv, read_xtbml
from scrflow.storage.readers.tables import Table, find_table, read_grid
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import rows_where
from scrflow.tasks.actuarial.life_table import LifeTable

__all__ = ["MortalityFile", "Sex", "read_life_table"]


def _table(name: str, data: bytes, options: MortalityFile) -> tuple[Table, str]:
    """And its title."""
    if is_xtbml(data):
        table, title = read_xtbml(name, data, options)
        return rows_where(table, options.where), title
    grid = read_grid(name, data, options)
    if is_soa_csv(grid) and not (options.header_row or options.age_column):
        table, title = read_soa_csv(grid, options)
        return rows_where(table, options.where), title
    expected = [*AGE_HEADINGS, *YEAR_HEADINGS, "qx", "lx", options.age_column or ""]
    table = find_table(with_ages_named(with_sections_as_columns(grid)), options, expected, tiered=True)
    return table, next(iter(table.titles), "")


def read_life_table(
    name: str, data: bytes, options: MortalityFile | None = None, sex: Sex | None = None
) -> tuple[LifeTable, list[str]]:
    """The table, and lines that say what was read. `sex` picks between one table for men and one for women."""
    options = options or MortalityFile(file=name)
    table, title = _table(name, data, options)
    could_be_ages = age_columns(table, options.age_column)
    table, sex_code = of_sex(table, sex)
    table = of_year(table, could_be_ages[-1], options.year)
    column = rate_column(table, options, could_be_ages, sex)
    age_column = ages_for(table, could_be_ages, column, is_stated=options.age_column is not None)
    if len(could_be_ages) > 1 and (own := (table.text(age_column) != "") | (table.text(column) != "")).any():
        table = table.take(own)  # the other rows are of a longer table beside it
    table, ages = by_age(table, age_column, [column])
    rates = read_rates(table, column, ages, options)

    label = ", ".join(map(str, filter(None, (table.name, options.year, *options.where.values(), sex_code))))
    found, heading = LifeTable(label, rates.first_age, rates.qx), table.names[column]
    echo = [f"{label}: column {quoted(heading)}, read as {rates.form}; ages {found.first_age} to {found.last_age}."]
    if title:
        echo.append(f"Its title is {quoted(title)}.")
    age = min(max(65, found.first_age), found.last_age)
    echo.append(f"At age {age}, qx is {found.qx[age - found.first_age]:.6g}.")
    return found, [*echo, *table.notes]
