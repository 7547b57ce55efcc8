import numpy as np
import pytest

from scrflow.storage.readers.tables import Problems, read_table
from scrflow.storage.readers.tables.likelihoods import likelihood_named
from scrflow.storage.readers.tables.numbers import looks_numeric

HEADINGS = {
    "return_period": "RP; Return Period (years); 1 in N; 1-in-X years; ReturnPeriod; Wiederkehrperiode [Jahre]; "
    "Jährlichkeit; Période de retour (ans); Tempo di ritorno; Herhalingstijd; OEP return period; ARI",
    "exceedance": "EP; AEP (%); OEP; Annual exceedance probability; Probability of exceedance; survival; P(X>x); "
    "Überschreitungswahrscheinlichkeit; Probabilité de dépassement; Probabilità di superamento; Overschrijdingskans",
    "cumulative": "cdf; Percentile; cum_prob; Non-exceedance probability; P(L <= x); Confidence level; Quantil; "
    "kumulierte Wahrscheinlichkeit; Probabilité cumulée; Cumulative frequency; Cumulative %",
    "probability": "p; Prob.; scenario_probability; Probability (%); Eintrittswahrscheinlichkeit; Probabilité; kans",
    "weight": "weight; ScenarioWeight; Gewicht; poids; peso; pmf; P(X=x); probability weight; Szenariogewicht",
    "count": "n; Count; Anzahl; effectif; aantal; Number of years",
    "frequency": "freq; Häufigkeit; Relative frequency; Fréquence",
    "annual_rate": "Annual frequency; EventRate; Exceedance rate",
    None: "lapse_probability; equity weight; rate; level; loss; scenario; year; policy_count; claim frequency; p1",
}


@pytest.mark.parametrize("kind", HEADINGS)
def test_a_heading_names_its_kind_of_likelihood(kind):
    headings = HEADINGS[kind].split("; ")
    assert {heading: likelihood_named(heading) for heading in headings} == dict.fromkeys(headings, kind)


def test_fortrans_exponents_are_read():
    cells = {"2.375D+02": 237.5, "2.375d2": 237.5, "-.5D-01": -0.05, "4D+00": 4, "2.375+101": 2.375e101}
    cells |= {"-0.2375-104": -0.2375e-104, "7.5": 7.5}
    table, problems = read_table("f.csv", "\n".join(["value", *cells, ""]).encode()), Problems()
    np.testing.assert_array_equal(table.numbers(0, problems), list(cells.values()))
    assert not problems


@pytest.mark.parametrize("label", ["3D2", "30D", "0.5-100", "100-250", "2.375+02", "2.375D", "2.375D+", "1.000+999"])
def test_labels_and_bands_are_not_taken_for_fortrans_numbers(label):
    assert not looks_numeric(label)
