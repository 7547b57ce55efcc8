"""Projections that are made by hand, so that each figure that is shown can be checked."""

import dataclasses

from report_cases import around, close

RULE = {"cost": 0.0475, "decay": 0.96, "floor": 0.5}


def with_intervals(half_width, **figures):
    return figures | {f"{name}_interval": around(value, half_width) for name, value in figures.items()}


def breach(chance):
    return {"breach_chance": chance, "breach_chance_interval": [max(chance - 0.004, 0), min(chance + 0.004, 1)]}


def policy(name=None, years=5, *, above=1.8, below=1.0, chance=0.428, rules=None, unit=1.0, margin=40.0):
    """Each year pays 180 / `above` in dividends, and the year's number times 3 in injections."""
    dividend, rows = (180 / above if above else 0.0) * unit, []
    for year in range(1, years + 1):
        spread = {"0.05": -0.5, "0.25": -0.2, "0.5": -0.05, "0.75": 0.15, "0.95": 0.4}
        ratios = {level: 1.6 + step * year**0.5 for level, step in spread.items()}
        capital = {"own_funds": 620 - 10 * year, "scr": 480 - 8 * year, "net_scr": 386 - 6 * year}
        rows.append(
            {
                "year": year,
                **with_intervals(2 * unit, **{key: amount * unit for key, amount in capital.items()}),
                **with_intervals(margin * unit / 100, risk_margin=margin * unit * (1 - year / 20)),
                **with_intervals(dividend / 100, dividend=dividend),
                **with_intervals(0.2 * unit * bool(below), injection=3.0 * year * unit * bool(below)),
                **breach(chance if chance == 1 else chance * year / years),
                "ratio_quantiles": ratios,
                "ratio_quantiles_interval": {level: around(ratio, 0.01) for level, ratio in ratios.items()},
                "parameters": dict.fromkeys(rules or (), 0.05 + year / 1000),
            }
        )
    paid, injected = (sum(row[key] for row in rows) for key in ("dividend", "injection"))
    amounts = {"dividends": paid, "injections": injected, "net_dividends": paid - injected}
    totals = with_intervals(3 * unit, **amounts, own_funds_left=1000 * unit - paid, scr=rows[-1]["scr"])
    found = {"name": name, "dividend_above": above, "inject_below": below, "rules": rules or {}, "years": rows}
    return found | {"totals": totals | breach(chance), "difference": None}


def scenario(name, ratios, unit=1.0):
    rows = [
        {"year": year, "own_funds": 400 * ratio * unit, "net_scr": 400 * unit, **with_intervals(0.01, ratio=ratio)}
        | {"dividend": 400 * max(ratio - 1.8, 0) * unit, "injection": 400 * max(1 - ratio, 0) * unit}
        for year, ratio in enumerate(ratios, start=1)
    ]
    return {"name": name, "normals": [[-2.5, 0.25]] * len(ratios), "years": rows}


def projection(own=None, *others, unit=1.0, **changes):
    own = own or policy()
    for other in others:
        gaps = {key: other["totals"][key] - total for key, total in own["totals"].items() if "interval" not in key}
        other["difference"] = with_intervals(0.001, breach_chance=gaps.pop("breach_chance"))
        other["difference"] |= with_intervals(unit, **gaps)
    errors = [
        {"year": row["year"], "proxy": proxy, "terms": 15, "mean": -0.0012, "misfit": 0.0034, "noise": 0.056}
        for row in own["years"]
        for proxy in ("value", "scr", "risk_margin")
    ]
    found = close(
        scr=484.054 * unit,
        interval=around(484.054 * unit, 5 * unit),
        risk_margin_interval=(39.2, 40.6),
        risk_margin_rule=RULE,
        orsa=own["years"],
        orsa_today={"cash": 10 * unit, "net_scr": 388 * unit, **with_intervals(0.004, ratio=1.6)}
        | with_intervals(unit, value=650 * unit, own_funds=620.8 * unit, scr=482 * unit),
        orsa_policies=[own, *others],
        orsa_method={"paths": 131072, "checked_paths": 1024, "inner_paths": 9876543, "run_off": 20, "errors": errors},
    )
    return dataclasses.replace(found, **changes)


def usual():
    return projection(
        policy(rules={"equity_ratio": [[1.0, 0.01], [1.8, 0.07]]}),
        policy("prudent", above=2.25, below=1.2, chance=0.25),
        orsa_scenarios=[scenario("plan", [1.7, 1.85, 1.9, 1.9, 1.9]), scenario("crash", [0.7, 0.996, 1.2, 1.3, 1.4])],
    )


def crowded():
    """Ten years, 20 policies and 20 scenarios whose long names differ only at the end, and amounts of ten digits."""
    names, unit = [f"=$x^$ <b>With-Profits</b> & Guaranteed Annuity Options, variant {n}" for n in range(20)], 1e7
    rules = {"$a_$<i>": [[1.0, 0.01], [1.4, 0.03], [1.8, 0.07]], "to": [[1.0, 2.0]]}
    return projection(
        policy(years=10, rules=rules, unit=unit),
        *(policy(name, 10, above=1.5 + n // 2 / 9, chance=n % 10 / 9, unit=unit) for n, name in enumerate(names)),
        unit=unit,
        orsa_scenarios=[
            scenario(name, [1.6 + (n - 9) * year / 60 for year in range(1, 11)], unit) for n, name in enumerate(names)
        ],
    )


def bare_year(chance=0.0):
    """One year, with no barriers, rules or risk margin."""
    own = policy(years=1, above=None, below=None, chance=chance, margin=0.0)
    return projection(own, risk_margin=None, risk_margin_interval=None, risk_margin_rule=None)


def wild():
    """As where the SCR falls to nearly nothing, with a barrier that is never meant to be reached."""
    own = policy(above=20.0, below=1.2, chance=1.0)
    own["years"][-1]["ratio_quantiles"] |= {"0.05": -4e5, "0.75": 3e3, "0.95": 1e12}
    return projection(own, orsa_scenarios=[scenario("run-off", [1.7, 2.0, 3.0, 9.0, 1e6])])
