"""A parsed page, and results that are made by hand so that each figure on a page can be checked."""

import base64
import csv
import dataclasses
import io
from html.parser import HTMLParser

from scrflow.pipeline.results.fields import ResultFields


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(html)
        self.text = " ".join(text for _, text in self.texts)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip() and self.elements[-1][0] != "style":
            self.texts.append((self.elements[-1][0], data.strip()))

    def within(self, tag):
        return [text for found, text in self.texts if found == tag]

    def attributes(self, name, tag=None):
        return [found[name] for own, found in self.elements if name in found and tag in (None, own)]

    @property
    def downloads(self):
        links = [found for _, found in self.elements if "download" in found]
        return {link["download"]: base64.b64decode(link["href"].partition(",")[2]) for link in links}

    def table(self, name):
        return list(csv.reader(io.StringIO(self.downloads[name].decode("utf-8-sig"))))[1:]


def around(value, half_width):
    return [value - half_width, value + half_width]


def risk(name, standalone, contribution, half_width=4.0):
    return {
        "name": name,
        "standalone": standalone,
        "standalone_interval": around(standalone, half_width),
        "contribution": contribution,
        "contribution_interval": around(contribution, half_width),
    }


def fund(name, scr, half_width=4.0):
    figures = {"value0": 2 * scr, "mean_value": None, "scr": scr, "expected_shortfall": 1.2 * scr}
    return {"name": name, **figures, "interval": around(scr, half_width)}


def bare(**changes):
    run = {"model": "Mine", "method": "guided", "blocks_computed": 1, "blocks_reused": 0, "seconds": 1.0, "store": "s"}
    figures = {"level": 0.995, "horizon": 1.0, "scr": 484.054, "interval": (478.7, 489.2), "value0": 1353.307}
    return ResultFields(**(run | figures | {"interval_covers": ["outer sampling"]} | changes))


def close(**changes):
    """Gross is 484.054 + 35, a quarter of it is relieved, and own funds are 900 less 40."""
    found = bare(
        entity="Example Life",
        date="2026-12-31",
        currency="EUR m",
        risks=[risk("equities", 200.2, 190.3), risk("rates", 399.8, 305.954), risk("lapse", 30.1, -12.2)],
        groups=[fund("annuities", 100.054), fund("with-profits", 384.0)],
        add_ons={"operational": 35.0},
        tax={"rate": 0.25, "limit": 140.0},
        tax_relief=129.7635,
        net_scr=389.2905,
        net_scr_interval=(385.275, 393.15),
        risk_margin=40.0,
        own_funds=860.0,
        solvency_ratio=860 / 389.2905,
        solvency_ratio_interval=(860 / 393.15, 860 / 385.275),
    )
    return dataclasses.replace(found, **changes)


def crowded(**changes):
    """100 risks, 20 funds and 6 add-ons with long names, amounts of twelve digits, and cause for caution."""
    names, unit = [f"{n} WITH-PROFITS Guaranteed Annuity Options, " * 3 for n in range(100)], 1e9
    found = close(
        entity=names[0],
        level=0.99,
        scr=484.054 * unit,
        interval=around(484.054 * unit, unit),
        risks=[risk(name, (30 - n / 4) * unit, (9 - n / 2) * unit, unit / 9) for n, name in enumerate(names)],
        groups=[fund(name, (30 - 2 * n) * unit, unit / 9) for n, name in enumerate(names[:20])],
        base_loss=5 * unit,
        add_ons=dict.fromkeys(names[:6], 3 * unit),
        tax={"rate": 0.25, "limit": 100 * unit},
        tax_relief=100 * unit,
        net_scr=402.054 * unit,
        net_scr_interval=around(402.054 * unit, unit),
        own_funds=860 * unit,
        interval_omits=["proxy misfit"],
    )
    return dataclasses.replace(found, **changes)
