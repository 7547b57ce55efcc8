"""What a study found, as a table, a CSV file and a plot."""

import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scrflow.pipeline.results.summary import aligned
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.storage.writers.user_files import require_ending, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = {
    "reference": "{:.7g}",
    "mean": "{:.7g}",
    "deviation": "{:.3g}",
    "bias": "{:+.3g}",
    "rmse": "{:.3g}",
    "mape": "{:.3%}",
    "coverage": "{:.1%}",
    "half_width": "{:.3g}",
    "cost": "{:,.0f}",
    "seconds": "{:.3g}",
    "rate": "{:.2f}",
}


@dataclass(frozen=True)
class Study:
    rows: list[dict[str, Any]]
    """One for each case: its varied keys, then its measures."""
    varied: list[str]
    repeats: int
    cost_unit: str
    blocks_computed: int
    blocks_reused: int
    estimates: list[list[float]] = field(default_factory=list, repr=False)
    """For each case, that of each repeat."""

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _csv(self) -> bytes:
        return csv_text(list(self.rows[0]), [list(row.values()) for row in self.rows]).encode("utf-8-sig")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        require_ending(Path(path), "CSV", ", which a spreadsheet opens")
        write_whole({Path(path): self._csv()})

    def plot(self) -> "Figure":
        """Error against cost, a line for each series."""
        from scrflow.pipeline.results.report.drawing import COLOURS, DASHES, UNITS, literal, log_scale, panels, styled

        measure = "rmse" if all(row["rmse"] is not None for row in self.rows) else "deviation"
        with styled():
            figure, (axes,) = panels(height=4.5)
            for i, name in enumerate(dict.fromkeys(row["series"] for row in self.rows)):
                members = sorted((row for row in self.rows if row["series"] == name), key=lambda row: row["cost"])
                rate = "" if members[0]["rate"] is None else f"rate {members[0]['rate']:.2f}"
                label = ": ".join(filter(None, [literal(name, 80), rate])) or "the job"
                costs, errors = ([row[key] for row in members] for key in ("cost", measure))
                axes.plot(costs, errors, "o", ls=DASHES[i % len(DASHES)], color=COLOURS[i % len(COLOURS)], label=label)
            log_scale(axes, "x")
            if any(row[measure] for row in self.rows):
                log_scale(axes, "y")
            axes.set_xlabel(f"Cost ({self.cost_unit})")
            axes.set_ylabel(f"{'RMSE' if measure == 'rmse' else 'Standard deviation'} ({UNITS})")
            axes.set_title(f"Error against cost, over {self.repeats:,} seeds")
            axes.legend()
        return figure

    def box_plot(self) -> "Figure":
        """The estimates of each case, beside its reference."""
        from scrflow.pipeline.results.report.study_plots import boxes

        names = [", ".join(f"{key.rpartition('.')[2]} = {row[key]}" for key in self.varied) for row in self.rows]
        return boxes([name or "the job" for name in names], self.estimates, [row["reference"] for row in self.rows])

    def __str__(self) -> str:
        shown = [name for name in _SHOWN if any(row[name] is not None for row in self.rows)]
        body = [
            [str(row[key]) for key in self.varied] + ["" if row[n] is None else _SHOWN[n].format(row[n]) for n in shown]
            for row in self.rows
        ]
        notes = [f"{self.repeats:,} repeats per case. Cost is in {self.cost_unit}; error falls as cost^-rate."]
        notes.append(
            f"That many leave each error figure uncertain by about {(2 * self.repeats) ** -0.5:.0%} of itself."
        )
        if any(row["reference"] is None for row in self.rows):
            notes.append("With no exact value and no --reference, only the spread is known: it leaves out any bias.")
        if any(row["warned"] for row in self.rows):
            notes.append("Some repeats gave warnings; the CSV has their share. `scrflow run` shows them.")
        return "\n".join([aligned([self.varied + shown, *body]), "", *notes])
