"""Columns of values, and their weights in own funds."""

import pytest

from scrflow.storage.readers.samples.items import names_a_liability

LIABILITIES = """
BEL, bel_2025, BEL0, NetBEL, B.E.L., Best Estimate, BestEstimateLiability, liabilities (EUR m), Reserves,
technical_provisions, TP, TVOG, PV of claims, pv_benefits, Loss, own funds loss, cost of guarantees,
Deckungsrückstellung, vt. Rueckstellungen, Verbindlichkeiten, Bester Schätzwert, provisions techniques, Passif,
meilleure estimation, riserve tecniche, passività, technische voorzieningen, verplichtingen, BE
"""
OTHERS = """
value, own_funds, PVFP, NAV, Eigenmittel, fonds propres, label, output, o1, result, Ergebnis, surplus, ASSETS,
assets less liabilities, excess_of_assets_over_liabilities, profit and loss, P&L, VIF, beta, Belgium
"""


@pytest.mark.parametrize(("headings", "is_one"), [(LIABILITIES, True), (OTHERS, False)])
def test_headings_that_name_a_liability(headings, is_one):
    assert [name for name in headings.split(",") if names_a_liability(name.strip()) != is_one] == []
