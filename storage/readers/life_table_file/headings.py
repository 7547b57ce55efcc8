"""What a heading or a title positively says of a column: its function of age, and whose it is."""

import re
from typing import Literal, TypeAlias

from scrflow.storage.readers.life_table_file.options import Function, Sex
from scrflow.storage.readers.tables.wording import folded, words

Meaning: TypeAlias = Function | Literal["death rate", "other function", "other decrement"]
"""A "death rate" is mx to a demographer and qx to an insurer."""

_OTHER_DECREMENT = re.compile(
    r"\b(laps(e|es|ing|ation)\b|surrender|withdrawal|persistency|storno|ruckkauf|rachat|chute\b|riscatt|rescate|"
    r"turnover|remarriage|wiederverheirat|incidence|invalidisierung|disablement|morbidity)|^[iw] ?[xy]$"
)
# 5qx is the chance of dying within five years.
_OTHER_PERIOD = re.compile(
    r"\b(monthly|quarterly|weekly|monatlich\w*|mensuel\w*|mensil[ei])\b(?! (data|daten))|\b(per|pro|par) (month|mth|"
    r"quarter|monat|mois)\b|\b(mth|mthly)\b|^([2-5]|10)q ?[xy]\b|\b([2-5]|10|five|ten) years? (q|prob|mort|death)"
)
_DEATH = re.compile(r"mortal|death|dying|sterb|deces|morte|muerte|sterfte|life table|survi|\b[ql] ?[xy]\b")
_ADJUSTMENT = r"\b(factors?|faktor(en)?|facteurs?|improvements?|multipliers?|loadings?|age shift)\b|faktor|verschiebung"

# The first that matches holds. Those with ^ are symbols, which x marks as men's and y as women's where both occur.
_MEANINGS: dict[str, Meaning] = {
    r"^(s ?e|m e|std ?err\w*|standard error|margin of error|lower|upper|ci)\b": "other function",
    r"\b(central|centrale|zentrale?)\b.*(death|mortal|sterb|rate)": "mx",
    r"\bforce (of|de) mortal|hazard|intensit|taux instantane|forza di mortal|^(mu|μ)( ?[xy])?\b": "mux",
    r"^(\d+ ?)*(x ?|n ?)?q ?[xy]|^q( ?\d+)?$|^q (m|f|w|h|male|female|men|women)\b|\bq ?[xy]\b": "qx",
    r"probabilit\w* (of|de|di) (death|dying|deces|mort|muerte)|(death|mortality) ?prob|sterbe(ns)?wahr|^quotient|"
    r"^mortality ?rate|^taux de mortalite|sterftekans|dodsrisk|dodssannsyn|prawdopodobienstwo zgonu": "qx",
    r"^l ?[xy]|\bl[xy]\b|^surviv(ors|ants)|^number (of )?surviv|sopravviventi|uberlebende\b|supervivientes": "lx",
    r"^(n ?)?m ?[xy]\b": "mx",
    r"^(1 ?)?p ?[xy]\b": "px",
    r"death rates?\b|sterberate|sterbeziffer|tass[oi] di mortal|tasas? de mortal": "death rate",
    r"^n? ?[acdenrst] ?[xy]\b|expect|erwartung|esperan|speranza|verwachting|\bdeaths\b|gestorbene|decessi|^deces|"
    r"exposure|years lived|anni vissuti|durchlebte|uberlebenswahr|surviv|sopravvivenza|^trend|"
    rf"^(premium|pramie|prime|beitrag|reserve)s?\b|{_ADJUSTMENT}": ("other function"),
}
_SEX_WORDS: dict[Sex, str] = {
    "male": r"males?|m[ae]n|mann|ma(e)?nner|ma(e)?nnlich|hommes?|masculin[oe]?|maschio?|uomini|hombres?|varones|mannen|"
    r"homens|mezczyzni|muzi|[mh]",
    "female": r"females?|wom[ae]n|frau(en)?|weiblich|femmes?|feminin[oe]?|femmin[ae]|donne|mujer(es)?|vrouwen|mulheres|"
    r"kobiety|zeny|kvinnor|kvinder|kvinner|[fw]",
}
_BOTH_SEXES = re.compile(r"\b(total|unisex|both( sexes)?|persons|ensemble|insgesamt|gesamt|totale?|t)\b")
_WOMENS_SYMBOL = re.compile(r"(\b|\d)(q|l|p|m|mu|μ) ?y(\b|\d)")
_MENS_SYMBOL = re.compile(r"(\b|\d)(q|l|p|m|mu|μ) ?x(\b|\d)")


def _meaning(heading: str) -> Meaning | None:
    text = words(heading)
    if _OTHER_DECREMENT.search(text) and not re.search(r"\b(before|after|without|excl|incl|no|ohne|mit)", text):
        return "other decrement"
    if folded(heading).startswith("qx"):
        return "qx"
    return next((meaning for pattern, meaning in _MEANINGS.items() if re.search(pattern, text)), None)


def meaning_of(tiers: tuple[str, ...]) -> Meaning | None:
    """The lowest heading that says anything decides."""
    return next(filter(None, map(_meaning, reversed(tiers))), None)


def names_adjustment(heading: str) -> bool:
    """As "qx improvement" does, and "qx after improvement" too."""
    return bool(re.search(_ADJUSTMENT, words(heading)))


def names_other_period(heading: str) -> bool:
    """Whether its rates may be for another span than a year."""
    return bool(_OTHER_PERIOD.search(words(heading)))


def meaning_in_titles(titles: list[str]) -> Meaning | None:
    """Titles name much else, so only a few phrases count."""
    text = words(" ".join(titles))
    if _OTHER_DECREMENT.search(text) and not _DEATH.search(text):
        return "other decrement"
    if re.search(r"central (rates? of )?(death|mortality)|death rates (period|cohort)", text):
        return "mx"
    if re.search(r"forces? of mortality", text):
        return "mux"
    if re.search(r"(improvement|selection|adjustment|reduction) (factors|rates|scale)|projection scale", text):
        return None if re.search(r"\b(with|including|after|before|without|using|by)\b", text) else "other function"
    return None


def sex_of(name: str, *, x_is_male: bool = False) -> Sex | Literal["both"] | None:
    text = words(name)
    symbol_free = _MENS_SYMBOL.sub(" ", _WOMENS_SYMBOL.sub(" ", text))
    symbol_free = re.sub(r"\b[ql]x(?=[mfwh]\b)", "", symbol_free)
    found = [sex for sex, pattern in _SEX_WORDS.items() if re.search(rf"\b({pattern})\b", symbol_free)]
    if found:
        return found[0] if len(found) == 1 else "both"
    if _BOTH_SEXES.search(symbol_free):
        return "both"
    if is_womens_symbol(name):
        return "female"
    return "male" if x_is_male and _MENS_SYMBOL.search(text) else None


def is_womens_symbol(name: str) -> bool:
    return bool(_WOMENS_SYMBOL.search(words(name)))
