"""The chapters that explain the capital, for a board."""

from scrflow.pipeline.results.report import capital_plots, details, orsa_plots, orsa_text, what_if_plots
from scrflow.pipeline.results.report.topic import Topic
from scrflow.pipeline.results.sections import orsa, reported

BOARD_TOPICS = (
    Topic(
        "net_scr",
        "From the value at risk to the ratio",
        "The model gives the value at risk (VaR). Add-ons and tax relief lead from it to the net SCR, and the ratio is "
        'own funds over that. In the chapters that follow, a plain "SCR" is the VaR, before add-ons and tax.',
        articles="Directive 2009/138/EC, Articles 88, 101 and 108; Delegated Regulation 2015/35, Article 207",
    ),
    Topic(
        "units",
        "Capital by unit",
        "The units see the same real-world scenarios, and the group's shares of their losses add. Unless their worst "
        "years coincide, the group needs less than the sum of their standalone figures.",
        [(capital_plots.units, "From each unit alone to the whole, and each one's part. Lines are 95% intervals.")],
        articles="Directive 2009/138/EC, Articles 120 and 121; Delegated Regulation 2015/35, Article 234",
    ),
    Topic(
        "risks",
        "Capital by risk",
        "A standalone figure asks what one risk could cost by itself. A contribution asks what it does cost in the "
        "years that set the SCR. A negative one is a risk that gains there.",
        [(capital_plots.risks, "From each risk alone to the whole, and each one's part. Lines are 95% intervals.")],
        articles="Directive 2009/138/EC, Article 121; Delegated Regulation 2015/35, Articles 232 and 234",
    ),
    Topic(
        "groups",
        "Capital by fund or policy group",
        "Each one's mean loss in the years that set the whole SCR. A negative contribution is one that gains there, "
        "and so offsets the others.",
        [(capital_plots.groups, "Contributions to the SCR, the largest first. Lines are 95% intervals.")],
        articles="Directive 2009/138/EC, Article 120",
    ),
    Topic(
        "balance_sheet",
        "The balance sheet, today and at the SCR",
        "What each item is worth today, and on average in the years that set the SCR. A fall in an asset and a rise in "
        "a liability both add to the SCR.",
        [(capital_plots.item_contributions, "What each item adds to the SCR. Lines are 95% intervals.")],
        articles="Directive 2009/138/EC, Articles 75 to 77 and 88",
    ),
    Topic(
        "stresses",
        "Stresses",
        "What each of the job's named stresses would lose, however likely it is.",
        articles="Directive 2009/138/EC, Article 45; Delegated Regulation 2015/35, Article 259",
    ),
    Topic(
        "what_if",
        "Market moves and what-ifs",
        "The SCR after markets have moved, or under other assumptions. The rows come from one proxy and share its "
        "errors, so their intervals are not independent.",
        [
            (what_if_plots.solvency, "After each market move, with 95% intervals."),
            (what_if_plots.value_changes, "The change in today's value since the job's own base, by risk."),
            (what_if_plots.what_if, "The SCR after each change."),
            (
                what_if_plots.what_if_distributions,
                f"The loss distribution after each change, for up to {what_if_plots.MOST_CURVES} of them. A dot marks "
                "each one's SCR. Another level leaves the distribution as it is.",
            ),
        ],
        details.what_if,
        articles="Directive 2009/138/EC, Articles 45 and 120; Delegated Regulation 2015/35, Article 259",
    ),
    Topic(
        "what_if",
        "Profit and loss",
        "How own funds really changed, against what the model gives for the same market moves. A large unexplained "
        "rest points to new business, a payment, or a risk that the model lacks.",
        [(what_if_plots.profit_and_loss, "Own funds by the model and as they really were, and the gap between them.")],
        articles="Directive 2009/138/EC, Article 123; Delegated Regulation 2015/35, Articles 240 and 242",
        sections=reported.profit_and_loss,
    ),
    Topic(
        "reverse_stress",
        "Reverse stress test",
        "It starts from a loss, and asks how likely that is and what would most likely cause it.",
        articles="Directive 2009/138/EC, Article 124; Delegated Regulation 2015/35, Article 242",
    ),
    Topic(
        "orsa",
        "Capital over several years",
        orsa_text.outlook,
        [
            (
                orsa_plots.ratio_fan,
                "The ratio under the job's own policy. It is shown before each year's dividend or injection, so it can "
                "lie beyond the ratios that set them off. Any named scenarios are the thin, labelled lines.",
            ),
            (
                orsa_plots.breach_chances,
                "The chance that the ratio has been under 100% at a year's end, with 95% intervals. A breach counts "
                "even if an injection then mends it.",
            ),
            (
                orsa_plots.payments,
                "Dividends against injections under the job's own policy: real-world means, discounted to today. Lines "
                "are 95% intervals.",
            ),
            (
                orsa_plots.trade_off,
                "What each policy pays, against its risk. Net dividends are dividends less injections, over all the "
                "years. They leave out the own funds that remain at the end. The crosses are 95% intervals.",
            ),
        ],
        orsa_text.every_policy,
        articles="Directive 2009/138/EC, Article 45",
        sections=orsa.for_the_board,
    ),
)
