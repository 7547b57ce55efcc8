"""The chapters that show how far the figures can be trusted, for a validator."""

from scrflow.pipeline.results.report import details, economy_plots, orsa_text, proxy_plots, real_world_plots, risk_plots
from scrflow.pipeline.results.report.topic import Topic
from scrflow.pipeline.results.sections import economy, orsa


def _articles(directive: str, regulation: str) -> str:
    def named(numbers: str) -> str:
        return f"Article{'s' if ' ' in numbers else ''} {numbers}"

    return f"Directive 2009/138/EC, {named(directive)}; Delegated Regulation 2015/35, {named(regulation)}"


_ESTIMATION_ERROR = _articles("121(2)", "229(g)")
_VALIDATION = _articles("124", "229(g) and 242")

VALIDATOR_TOPICS = (
    Topic(
        "risk_drivers",
        "Risk drivers",
        "What the run assumed of each driver at the horizon, in the real world. Compare the 1-in-200 values with the "
        "calibration's own, and with history.",
        articles=_articles("121(2) and 121(4)", "230 and 233"),
        most_rows=60,
    ),
    Topic(
        "dependence",
        "Dependence between drivers",
        "How the drivers move together. The diversification between risks rests on it.",
        [(real_world_plots.correlations, "The correlations, of up to the first 50 drivers that vary.")],
        articles=_articles("121(5)", "234"),
        most_rows=15,
    ),
    Topic(
        "economy",
        "Economic scenarios",
        "The software valued each scenario on risk-neutral simulations of this market: Hull-White rates and lognormal "
        "funds. Time 0 is the horizon, and the rates are fitted to the scenario's stressed curve.",
        articles=_articles("76 and 77(2)", "22(3)"),
        sections=economy.parameters,
        most_rows=60,
    ),
    Topic(
        "economy",
        "Calibration to swaptions",
        "Hull-White's speed and volatility were fitted to these swaptions on the base curve. Two parameters cannot "
        "fit every quote, so look at the expiries and tenors that are most like the guarantees.",
        [(economy_plots.swaption_fit, f"Market and model, for up to {economy_plots.MOST_TENORS} of the tenors.")],
        articles=_articles("76 and 77(2)", "22(3)"),
        sections=economy.calibration,
        most_rows=16,
    ),
    Topic(
        "economy",
        "Martingale tests",
        "On risk-neutral scenarios, the mean of each deflated price is its price at time 0. That is tested at every "
        "step, for the base and for the most extreme stresses that the run requested, against the stressed curve and "
        "indices. The tests use fresh simulations, from the code that wrote the files. They do not test the software.",
        [
            (
                economy_plots.martingale_tests,
                f"Each mean should stay between the dotted lines of its colour. At most {economy_plots.MOST_ASSETS} "
                "assets are drawn: the deflator, any that failed, and those with the widest bands.",
            )
        ],
        details.martingale_means,
        articles=_articles("77(2) and 124", "22(3) and 242"),
        sections=economy.martingale_tests,
        most_rows=36,
    ),
    Topic(
        "economy",
        "Control variates",
        "Each simulation's value was taken less this portfolio's deflated payoff on the same path, plus its known "
        "price. That changes no expected value, and takes out the luck that the two share. So a figure here is not the "
        "plain mean of the software's answers, which the audit trail lists as they came.",
        articles=_ESTIMATION_ERROR,
        sections=economy.control_variates,
        most_rows=24,
    ),
    Topic(
        "percentiles",
        "Percentiles of the loss",
        "Both tails, at the percentiles of template S.26.09. They are figures for the template, and not a filing. The "
        "run spent its paths on the SCR, so the intervals are wider away from it. To narrow one under guided or "
        "lsmc, ask for its level in method.what_if.levels.",
        [
            (
                real_world_plots.percentiles,
                "The loss at each percentile. On this scale a normal loss is a straight line.",
            )
        ],
        articles=_articles("121(1) and 122(2)", "228"),
    ),
    Topic(
        "loss_distribution",
        "Loss distribution",
        "The loss at the horizon over real-world scenarios; a negative loss is a gain. This is a picture, with no "
        "error bars, and neither the SCR nor a percentile is read from it, so the curve may pass beside the mark.",
        [(risk_plots.loss_distribution, "The loss, with VaR and expected shortfall. The extremes are left out.")],
        details.loss_quantiles,
        articles=_articles("121(1)", "228"),
    ),
    Topic(
        "correction",
        "From the proxy to the SCR",
        "The proxy is evaluated on many real-world scenarios. Fresh valuations then measure its error "
        "where that moves the SCR.",
        articles=_articles("121(2) and 122(3)", "229(g) and 238(2)"),
    ),
    Topic(
        "proxy_check",
        "Proxy against full valuation",
        "The scenarios that corrected the SCR. The proxy was not fitted to them, and most lie near the SCR. Points "
        "within the band of noise are as close as the valuations can show. The correction allows for the errors.",
        [
            (
                proxy_plots.proxy_check,
                "Up to 400 of the scenarios: the ten in which the proxy is furthest off, and others at even steps of "
                "its ranking. The far ends are left out. On the diagonal, the two agree.",
            )
        ],
        details.valued_scenarios,
        articles=_VALIDATION,
    ),
    Topic(
        "errors",
        "Error by component",
        "Where the interval's width comes from. An allowance for a bias or for unseen events is on one side alone. "
        "One run cannot show that its interval is right. For that evidence, repeat the job over seeds with "
        "scrflow study JOB --repeats 100 --store STUDY.zarr, and then run scrflow report STUDY.zarr.",
        articles=_ESTIMATION_ERROR,
    ),
    Topic(
        "choices",
        "Choices that the data made",
        "All that the method decided from its own samples. The manual's paper on method guided gives each rule.",
        articles=_articles("125", "229(h) and 244"),
    ),
    Topic(
        "convergence",
        "Convergence",
        "As the work grows, the intervals should narrow and the estimate should mostly stay inside the earlier ones. "
        "Each point builds on the earlier ones, so they are not independent checks.",
        [(risk_plots.convergence, "The SCR and its 95% interval against the work done.")],
        articles=_VALIDATION,
    ),
    Topic(
        "levels",
        "Levels",
        "The chance of a loss beyond the SCR is built from a cheap first estimate on many scenarios, and corrections "
        "that spend more inner paths on each. Small corrections mean that little error was left to remove.",
        [(risk_plots.levels, "By level, on log scales. Mean and variance should fall; a zero is not drawn.")],
        articles=_ESTIMATION_ERROR,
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
        articles=_articles("121(2) and 125", "229(e), 229(h) and 244"),
    ),
    Topic(
        "validation",
        "Validation of the proxy",
        "The proxy is compared with full valuations at points that were not used to fit it.",
        [
            (
                proxy_plots.qq,
                "Q-Q plot. On the diagonal, the proxy gives the same distribution as full valuation. Points that "
                "were picked for their like proxy values, as in the SCR region, show their errors instead. The curve "
                "is what the valuations' noise alone would give, so bars to one side of it are a bias.",
            ),
            (
                proxy_plots.validation_errors,
                "The error at each point. Bars, where known, are the 95% noise of the full valuation.",
            ),
        ],
        details.validation,
        articles=_VALIDATION,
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
        articles=_VALIDATION,
    ),
    Topic(
        "value_distribution",
        "Value at the horizon",
        "The model's value over real-world scenarios, from low to high. If it is own funds, the low end is the bad "
        "one; if it is a liability, the high end is. These figures have no intervals.",
        articles=_articles("121(1)", "228"),
    ),
    Topic(
        "tail_scenario",
        "Typical tail scenario",
        "What the world looks like, on average, when the loss is beyond the VaR. A driver that harms in both "
        "directions can average to no shift.",
        [(risk_plots.tail_scenario, "How far each driver is from its usual value in the tail, the furthest first.")],
        articles=_articles("121(4)", "232"),
    ),
    Topic(
        "orsa_method",
        "How the years were projected",
        orsa_text.method,
        details=orsa_text.scenario_normals,
        articles=_VALIDATION,
        sections=orsa.for_the_validator,
    ),
    Topic(
        "projection",
        "Balance sheet over time",
        "Means over all paths from today, under the model's measure. A mean path is smoother than any single one.",
        [(risk_plots.balance_sheet, "The model's projection, averaged over the paths.")],
        details.projection,
        articles=_articles("125", "244"),
    ),
    Topic(
        "effective_dimension",
        "Effective dimension",
        "Sobol points and sparse grids gain most when a few leading normals explain nearly all of the variance.",
        [(risk_plots.effective_dimension, "The share of the output's variance that the leading normals explain.")],
        details.leading_shares,
        articles=_articles("121(2)", "229(b)"),
    ),
)
