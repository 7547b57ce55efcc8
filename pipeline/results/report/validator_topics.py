"""The chapters that show how far the figures can be trusted, for a validator."""

from scrflow.pipeline.results.report import details, proxy_plots, risk_plots
from scrflow.pipeline.results.report.topic import Topic

VALIDATOR_TOPICS = (
    Topic(
        "correction",
        "From the proxy to the SCR",
        "The proxy is evaluated on many real-world scenarios. Fresh valuations then measure its error "
        "where that moves the SCR.",
    ),
    Topic(
        "loss_distribution",
        "Loss distribution",
        "The loss at the horizon over real-world scenarios; a negative loss is a gain. This is a picture, with no "
        "error bars, and the SCR is not read from it, so the curve may pass beside the mark.",
        [(risk_plots.loss_distribution, "The loss, with VaR and expected shortfall. The extremes are left out.")],
        details.loss_quantiles,
    ),
    Topic(
        "errors",
        "Error by component",
        "Where the interval's width comes from. More paths narrow every part. The allowance for unseen events is on "
        "the upper side alone.",
    ),
    Topic(
        "choices",
        "Choices that the data made",
        "All that the method decided from its own samples. The manual's paper on method guided gives each rule.",
    ),
    Topic(
        "convergence",
        "Convergence",
        "As the work grows, the intervals should narrow and the estimate should mostly stay inside the earlier ones. "
        "Each point builds on the earlier ones, so they are not independent checks.",
        [(risk_plots.convergence, "The SCR and its 95% interval against the work done.")],
    ),
    Topic(
        "levels",
        "Levels",
        "The chance of a loss beyond the SCR is built from a cheap first estimate on many scenarios, and corrections "
        "that spend more inner paths on each. Small corrections mean that little error was left to remove.",
        [(risk_plots.levels, "By level, on log scales. Mean and variance should fall; a zero is not drawn.")],
    ),
    Topic(
        "proxy",
        "Proxy",
        "A polynomial in the drivers stands for the value at the horizon. Check that each curve has the direction and "
        "shape that the business implies. The bands show the fit's noise, and not its misfit.",
        [
            (
                proxy_plots.curves,
                f"The proxy along each driver, with the others at their base: up to {proxy_plots.MOST_CURVES} drivers, "
                "the strongest first, each on its own scale. Drivers that move together make some points unlikely.",
            ),
            (
                proxy_plots.surfaces,
                "The proxy over pairs of drivers, with the others at their base. The dot is the base.",
            ),
        ],
        details.proxy,
    ),
    Topic(
        "validation",
        "Validation of the proxy",
        "The proxy is compared with full valuations at points that were not used to fit it.",
        [
            (
                proxy_plots.qq,
                "Q-Q plot. On the diagonal, the proxy gives the same distribution as full valuation. Points in the "
                "SCR region are picked for their like fitted losses, which can flatten that line.",
            ),
            (
                proxy_plots.validation_errors,
                "The error at each point. Bars, where known, are the 95% noise of the full valuation.",
            ),
        ],
        details.validation,
    ),
    Topic(
        "metamodel",
        "Metamodel",
        "Only representative policies were simulated, and a regression extends their values to the rest. Further "
        "policies were simulated and held out of the regression, to test it.",
        [
            (
                proxy_plots.held_out,
                "Each held-out policy's mean value near the VaR. The diagonal is a perfect prediction.",
            )
        ],
        details.held_out,
    ),
    Topic("value_distribution", "Value at the horizon", "The portfolio's value over real-world scenarios."),
    Topic(
        "tail_scenario",
        "Typical tail scenario",
        "What the world looks like, on average, when the loss is beyond the VaR. A driver that harms in both "
        "directions can average to no shift.",
        [(risk_plots.tail_scenario, "How far each driver is from its usual value in the tail, the furthest first.")],
    ),
    Topic(
        "projection",
        "Balance sheet over time",
        "Means over all paths from today, under the model's measure. A mean path is smoother than any single one.",
        [(risk_plots.balance_sheet, "The model's projection, averaged over the paths.")],
        details.projection,
    ),
    Topic(
        "effective_dimension",
        "Effective dimension",
        "Sobol points and sparse grids gain most when a few leading normals explain nearly all of the variance.",
        [(risk_plots.effective_dimension, "The share of the output's variance that the leading normals explain.")],
        details.leading_shares,
    ),
)
