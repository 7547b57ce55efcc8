"""Tables of the projection: capital by year, policies side by side, named scenarios, and the proxies' errors."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from scrflow.pipeline.methods.orsa_findings import OrsaPolicy, OrsaRow, OrsaScenario, OrsaToday
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import chance, formatter, per_cent, ratio, years
from scrflow.pipeline.results.sections.reported import margin_rule
from scrflow.pipeline.results.words import SHORT_NAME, listed, named, told_apart

LOWEST, LOW, MEDIAN, HIGH, HIGHEST = QUANTILES = ("0.05", "0.25", "0.5", "0.75", "0.95")

_QUANTILE_NAMES = dict(zip(QUANTILES, ("5%", "25%", "median", "75%", "95%"), strict=True))
_PROXY_NAMES = {"value": "value", "scr": "SCR", "risk_margin": "risk margin"}
_FULL_NAME = 1000
_OWN_POLICY = "the job's own"
_MEANS = "Amounts are real-world means, discounted to today"
_BREACH = "A breach is a ratio under 100% at any year's end so far."


class _Column(NamedTuple):
    heading: str
    key: str
    show: Callable[[Any], str]
    has_interval: bool = True
    """Under the key with `_interval`."""


def _table(
    title: str,
    columns: Sequence[_Column],
    records: Iterable[Mapping[str, Any]],
    note: str = "",
    *,
    is_for_terminal: bool = False,
) -> Section:
    """A row for each record. What a record lacks is an empty cell."""
    headings, formats = list[str](), list[Callable[[Any], str]]()
    for column in columns:
        headings += [column.heading, "95% from", "to"] if column.has_interval else [column.heading]
        formats += [column.show] * (3 if column.has_interval else 1)
    rows = []
    for record in records:
        row = []
        for column in columns:
            row.append(record.get(column.key))
            if column.has_interval:
                row += record.get(f"{column.key}_interval") or (None, None)
        rows.append(row)
    terminal_rows = len(rows) if is_for_terminal else 0
    return Section(title, headings, rows, formats, note, terminal_rows, is_in_report=not is_for_terminal)


def _plain(heading: str, key: str, show: Callable[[Any], str] = str) -> _Column:
    return _Column(heading, key, show, has_interval=False)


def _name_column(heading: str, names: Sequence[str], longest: int = SHORT_NAME) -> _Column:
    """CSV files and sheets keep the names whole."""
    return _plain(heading, "name", dict(zip(names, told_apart(names, longest), strict=True)).__getitem__)


_YEAR = _plain("year", "year")
_BREACH_CHANCE = _Column("breach", "breach_chance", chance)


def projected(result: ResultFields) -> tuple[OrsaToday, list[OrsaRow], list[OrsaPolicy]]:
    """Today, the years under the job's own policy, and all the policies."""
    assert result.orsa_today and result.orsa and result.orsa_policies
    return result.orsa_today, result.orsa, result.orsa_policies


def policy_names(policies: Iterable[OrsaPolicy]) -> list[str]:
    ambiguous = {None: _OWN_POLICY, _OWN_POLICY: f'"{_OWN_POLICY}", by name'}
    return [ambiguous.get(policy["name"]) or str(policy["name"]) for policy in policies]


def _money(result: ResultFields) -> Callable[[float], str]:
    today, rows, _ = projected(result)
    return formatter(100 * max(abs(today["scr"]), *(abs(row["scr"]) for row in rows)))


def _small_money(result: ResultFields) -> Callable[[float], str]:
    """Not an `AmountFormat`, so a board sees it to the digits of its own interval, and not to those of the SCR."""
    money = _money(result)
    return lambda amount: money(amount)


def _scr_name(result: ResultFields) -> str:
    """Of the one that the ratio is over."""
    return "net SCR" if any(row["net_scr"] != row["scr"] for row in result.orsa or ()) else "SCR"


def _flattened(row: OrsaRow) -> dict[str, Any]:
    """Each quantile and each rule's mean gets a key of its own."""
    return {
        **row,
        **row["ratio_quantiles"],
        **{f"{level}_interval": ends for level, ends in row["ratio_quantiles_interval"].items()},
        **{f"mean {name}": mean for name, mean in row["parameters"].items()},
    }


def _from_today(result: ResultFields) -> list[dict[str, Any]]:
    today, rows, _ = projected(result)
    first = {
        **today,
        "year": 0,
        "net_scr_interval": today["scr_interval"] if today["net_scr"] == today["scr"] else None,
        "risk_margin": result.risk_margin,
        "risk_margin_interval": result.risk_margin_interval,
        MEDIAN: today["ratio"],
        f"{MEDIAN}_interval": today["ratio_interval"],
    }
    return [first, *map(_flattened, rows)]


def _rule_columns(policies: Iterable[OrsaPolicy]) -> list[_Column]:
    names = dict.fromkeys(name for policy in policies for name in policy["years"][0]["parameters"])
    return [_plain(f"mean {name}", f"mean {name}", "{:z,.4g}".format) for name in names]


def _payment_columns(result: ResultFields) -> list[_Column]:
    return [_Column(key, key, _small_money(result)) for key in ("dividend", "injection")]


def _capital_columns(result: ResultFields) -> list[_Column]:
    money, name = _money(result), _scr_name(result)
    columns = [_Column("own funds", "own_funds", money), _Column(name, "net_scr", money)]
    if name != "SCR":
        columns.append(_Column("VaR", "scr", money))
    if any(row["risk_margin"] for row in result.orsa or ()):
        columns.append(_Column("risk margin", "risk_margin", money))
    return columns


def _quantile_columns() -> list[_Column]:
    return [_Column(f"{name} ratio", level, ratio) for level, name in _QUANTILE_NAMES.items()]


def stated_ratio(value: float) -> str:
    return f"{100 * value:z,.6g}%"


def payments_in_words(policy: OrsaPolicy) -> str:
    """To follow "it", as in "pays no dividend, and injects capital up to a ratio of 100%"."""
    high, low = policy["dividend_above"], policy["inject_below"]
    pays = "pays no dividend" if high is None else f"pays out all above a ratio of {stated_ratio(high)}"
    injects = "injects no capital" if low is None else f"injects capital up to a ratio of {stated_ratio(low)}"
    return f"{pays}, and {injects}"


def _policy_in_words(policy: OrsaPolicy) -> str:
    sentences = [f"It {payments_in_words(policy)}."]
    for name, points in policy["rules"].items():
        values = [f"{value:z,.10g} at {stated_ratio(at)}" for at, value in points]
        setting = listed(values) if len(points) > 1 else f"{points[0][1]:z,.10g} at any ratio"
        sentences.append(f"It sets {named(name, _FULL_NAME)} to {setting}.")
    return " ".join(sentences)


def _by_year(result: ResultFields) -> Iterator[Section]:
    _, rows, (own, *_) = projected(result)
    quantiles = [column._replace(has_interval=column.key == MEDIAN) for column in _quantile_columns()]
    yield _table(
        "Breaches and the ratio by year",
        [_YEAR, _BREACH_CHANCE, *quantiles],
        _from_today(result),
        f"{_BREACH} Ratios are before that year's dividend or injection. One path in twenty is under the 5% ratio. "
        "The validator's part has the interval of each.",
    )
    today_note = "Year 0 is the projection's own estimate of today, so it can differ a little from the headline SCR."
    if result.model == "life-insurer":
        today_note += " Its loss is also discounted by a year, and the headline's is not."
    margin_note = margin_rule(result)
    if result.risk_margin and not margin_note:
        margin_note = "The risk margin is the amount that the job states, in each year's money."
    yield _table(
        "Capital by year",
        [_YEAR, *_capital_columns(result)],
        _from_today(result),
        f"{_MEANS}, before that year's dividend or injection. {today_note} {margin_note}".rstrip(),
    )
    if own["rules"] or own["dividend_above"] is not None or own["inject_below"] is not None:
        yield _table(
            "Management actions by year",
            [_YEAR, *_payment_columns(result), *_rule_columns([own])],
            map(_flattened, rows),
            f"{_MEANS}." + (" A rule's mean is of what it sets for the year ahead." if own["rules"] else ""),
        )


def _named(names: Iterable[str], records: Iterable[Mapping[str, Any] | None]) -> list[dict[str, Any]]:
    return [{**record, "name": name} for name, record in zip(names, records, strict=True) if record]


def _side_by_side(result: ResultFields) -> Iterator[Section]:
    _, rows, policies = projected(result)
    names = policy_names(policies)
    has_rules = any(policy["rules"] for policy in policies)
    if has_rules or len(policies) > 1:
        yield _table(
            "Policies",
            [_name_column("policy", names, _FULL_NAME), _plain("at each year's end", "words")],
            _named(names, ({"words": _policy_in_words(policy)} for policy in policies)),
            "A rule reads the ratio after that year's payment. It is linear between its points, and flat beyond them."
            if has_rules
            else "",
        )
    amounts = {key.replace("_", " "): key for key in ("net_dividends", "own_funds_left", "dividends", "injections")}
    amounts["last SCR" if _scr_name(result) == "SCR" else "last VaR"] = "scr"

    def columns(money: Callable[[float], str]) -> list[_Column]:
        figures = (_Column(heading, key, money) for heading, key in amounts.items())
        return [_name_column("policy", names), _BREACH_CHANCE, *figures]

    yield _table(
        f"Totals by policy, over {years(len(rows))}",
        columns(_money(result)),
        _named(names, (policy["totals"] for policy in policies)),
        f"{_MEANS}. Net dividends are dividends less injections. Own funds left are those after the last year's "
        "payment, so a policy that pays less out keeps more there.",
    )
    if len(policies) > 1:
        yield _table(
            "Differences between policies",
            columns(_small_money(result)),
            _named(names, (policy["difference"] for policy in policies)),
            "Each policy's totals less those of the job's own, on the same real-world paths. "
            "If an interval holds zero, the run cannot tell the two apart. A difference in the chance of a breach is "
            "in percentage points.",
        )


def _scenario_ratios(scenarios: Sequence[OrsaScenario], *, is_for_terminal: bool = False) -> Section:
    names = [scenario["name"] for scenario in scenarios]
    label = _name_column("scenario", names, SHORT_NAME if is_for_terminal else _FULL_NAME)
    ratios = [{str(row["year"]): row["ratio"] for row in scenario["years"]} for scenario in scenarios]
    columns = [_plain(year if is_for_terminal else f"year {year}", year, per_cent) for year in ratios[0]]
    note = "" if is_for_terminal else "Under the job's own policy, before that year's dividend or injection."
    title = "Ratio in each scenario, by year"
    return _table(title, [label, *columns], _named(names, ratios), note, is_for_terminal=is_for_terminal)


def _scenarios(result: ResultFields, scenarios: Sequence[OrsaScenario]) -> Iterator[Section]:
    names, money = [scenario["name"] for scenario in scenarios], _money(result)
    yield _scenario_ratios(scenarios)
    amounts = {"own funds": "own_funds", _scr_name(result): "net_scr", "dividend": "dividend", "injection": "injection"}
    yield _table(
        "Named scenarios",
        [
            _name_column("scenario", names),
            _YEAR,
            _Column("ratio", "ratio", ratio),
            *(_plain(heading, key, money) for heading, key in amounts.items()),
        ],
        ({**row, "name": scenario["name"]} for scenario in scenarios for row in scenario["years"]),
        "Each is one path under the job's own policy. Amounts are in that year's money, and are not discounted. The "
        "ratio and own funds are before that year's dividend or injection.",
    )


def for_the_board(result: ResultFields) -> Iterator[Section]:
    if result.orsa:
        yield from _by_year(result)
        yield from _side_by_side(result)
    if result.orsa_scenarios:
        yield from _scenarios(result, result.orsa_scenarios)


def every_policy(result: ResultFields) -> Section:
    policies = projected(result)[2]
    columns = [*_capital_columns(result), *_payment_columns(result), *_quantile_columns(), *_rule_columns(policies)]
    records = (
        {**_flattened(row), "name": name}
        for name, policy in zip(policy_names(policies), policies, strict=True)
        for row in policy["years"]
    )
    note = f"{_MEANS}. Capital and ratios are before that year's dividend or injection. {_BREACH}"
    return _table("Every policy by year", [_plain("policy", "name"), _YEAR, _BREACH_CHANCE, *columns], records, note)


def for_the_validator(result: ResultFields) -> Iterator[Section]:
    assert result.orsa and result.orsa_method
    method = result.orsa_method
    errors = sorted(method["errors"], key=lambda row: (list(_PROXY_NAMES).index(row["proxy"]), row["year"]))
    shares = {"mean error": "mean", "misfit": "misfit", "noise": "noise"}
    yield _table(
        "Errors of the yearly proxies",
        [
            _plain("proxy", "name"),
            _YEAR,
            _plain("terms", "terms"),
            *(_plain(heading, key, "{:z,.2%}".format) for heading, key in shares.items()),
        ],
        _named((_PROXY_NAMES[row["proxy"]] for row in errors), errors),
        f"On {method['checked_paths']:,} checked paths. An error is the proxy less the fresh valuation, as a share of "
        "the mean SCR, before any correction. The misfit is its root mean square, with the valuations' own noise taken "
        "out, so it is 0 where that noise hides it. The noise is the standard deviation of one valuation.",
    )
    yield _table(
        "Quantiles of the ratio by year",
        [_YEAR, *_quantile_columns()],
        map(_flattened, result.orsa),
        "Under the job's own policy, before that year's dividend or injection.",
    )


def sections(result: ResultFields) -> Iterator[Section]:
    """The short tables of the terminal and the notebook."""
    if not result.orsa:
        return
    money, policies = _money(result), projected(result)[2]
    amounts = {_scr_name(result): "net_scr", "dividend": "dividend", "injection": "injection"}
    yield _table(
        "Capital over several years",
        [
            _YEAR,
            *(_plain(heading, key, money) for heading, key in amounts.items()),
            _plain("5% ratio", LOWEST, ratio),
            _plain("median", MEDIAN, ratio),
            _BREACH_CHANCE,
        ],
        _from_today(result),
        f"{_MEANS}. Ratios are before that year's payment. {_BREACH} Year 0 is the projection's own estimate of today. "
        "The report and --json have the other intervals.",
        is_for_terminal=True,
    )
    if len(policies) > 1:
        yield _table(
            f"Policies, over {years(len(result.orsa))}",
            [
                _name_column("policy", policy_names(policies)),
                *(_plain(key.replace("_", " "), key, money) for key in ("dividends", "injections", "own_funds_left")),
                _BREACH_CHANCE,
            ],
            _named(policy_names(policies), (policy["totals"] for policy in policies)),
            is_for_terminal=True,
        )
    if result.orsa_scenarios:
        yield _scenario_ratios(result.orsa_scenarios, is_for_terminal=True)
