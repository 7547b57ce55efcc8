"""The chapters that explain the capital, for a board."""

from scrflow.pipeline.results.report import capital_plots, details, risk_plots, what_if_plots
from scrflow.pipeline.results.report.topic import Topic

BOARD_TOPICS = (
    Topic(
        "units",
        "Capital by unit",
        "The units see the same real-world scenarios, and the group's shares of their losses add. Unless their worst "
        "years coincide, the group needs less than the sum of their standalone figures.",
        [(capital_plots.units, "From the units' standalone figures to the SCR, and each unit's contribution to it.")],
    ),
    Topic(
        "risks",
        "Capital by risk",
        "A standalone figure asks what one risk could cost by itself. A contribution asks what it does cost in the "
        "years that set the SCR. A negative one is a risk that gains there.",
        [(capital_plots.risks, "From the standalone risks to the SCR, and each risk's contribution to it.")],
    ),
    Topic(
        "groups",
        "Tail contributions",
        "Each group's mean loss in the scenarios that set the whole portfolio's SCR and expected shortfall. A negative "
        "contribution is a group that gains there, and so offsets the others.",
        [(risk_plots.groups, "Contributions by group, the largest first.")],
    ),
    Topic("stresses", "Stresses", "What each of the job's named stresses would lose, however likely it is."),
    Topic(
        "reverse_stress",
        "Reverse stress test",
        "It starts from a loss, and asks how likely that is and what would most likely cause it.",
    ),
    Topic(
        "what_if",
        "What if",
        "The SCR under other assumptions, from the same proxy. The rows share its errors, so their intervals are not "
        "independent.",
        [
            (what_if_plots.what_if, "The SCR after each change."),
            (
                what_if_plots.what_if_distributions,
                f"The loss distribution after each change, for up to {what_if_plots.MOST_CURVES} of them. A dot marks "
                "each one's SCR. Another level leaves the distribution as it is.",
            ),
            (what_if_plots.solvency, "After each market move, with 95% intervals."),
            (what_if_plots.value_changes, "The change in today's value since the job's own base, by risk."),
        ],
        details.what_if,
    ),
)
