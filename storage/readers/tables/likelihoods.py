"""Tells from a column's heading that it says how likely each row is, and in what way."""

import re
from typing import Literal, TypeAlias

from scrflow.storage.readers.tables.wording import words

Likelihood: TypeAlias = Literal[
    "return_period", "exceedance", "cumulative", "probability", "weight", "count", "frequency", "annual_rate"
]
"""A bare "probability" may be a row's own or a cumulative one, and a "frequency" a count or a rate of events."""

_CHANCE = (
    r"p|pr|probs?|proba|probabilit(y|ies|es?|a|at)|probabilidad|chances?|likelihood|wahrscheinlichkeit(en)?|wkt?|"
    r"kans(en)?|waarschijnlijkheid"
)
_PERIOD = (
    r"rps?|ari|return ?(periods?|times?|intervals?)|ret(urn)? per|recurrence( intervals?| periods?)?|"
    r"(1|one) in|(1|one) ?(in)? ?[nxt]|wiederkehr(periode|intervall|zeit|dauer)n?|wkp|ja(e)?hrlichkeit|"
    r"(periodes?|temps|duree) (de )?retour|(tempo|periodo) (di )?ritorno|(periodo|tiempo) (de )?retorno|"
    r"(herhalings?|terugkeer) ?(tijd|periode)"
)
_EXCEEDED = (
    r"[aoc]?ep|ccdf|poe|exceed[ae]nce|exceed(ing|ed)?|exceed[ae]nceprob\w*|u(e)?berschreitungs?\w*|depassement|"
    rf"superamento|eccedenza|excedencia|overschrijdings?\w*|1 (cdf|f x)|(survival|survivor|tail) ({_CHANCE}|function)"
)
_CUMULATED = (
    r"e?cdf|cum|cumul\w*|cumprob\w*|kum|kumul\w*|acumulada|quantiles?|quantil|kwantiel|per[cz]enti(le?s?|el|li)|"
    r"pctl|pctile|centile|fractile|confidence|(konfidenz|sicherheits)niveau|confiance|confidenza|"
    r"betrouwbaarheid\w*|verteilungsfunktion|distribution function|(fonction de )?repartition|ripartizione"
)
_NOT_EXCEEDED = r"(non|not|nicht) ?(exceed|depass|supera|u(e)?berschreit)\w*|unterschreitungs?\w*|onderschrijdings?\w*"
_WEIGHT = r"weights?|weighting|wt|wgt|wght|gewicht(e|en|ung)?|poids|ponderation|pes[oi]|weging(sfactor)?|pmf"
_COUNT = r"n|counts?|cnt|n ?obs|obs|observations|occurrences|anzahl|effectifs?|nombre|conteggio|aantal"
_FREQUENCY = r"freq|frequenc(y|ies|es?)|frequen(z|za|tie)|frecuencia|ha(e)?ufigkeit(en)?"
_RATE = r"(event|occurrence|arrival|poisson|exceed[ae]nce) (rate|freq|frequency)|annual (freq|frequency)|eintrittsrate"

# Words that leave a heading's meaning as it is. Any other may change it: "equity weight" is a quantity of the model.
_FILLERS = re.compile(
    r"\b(scenarios?|scen|szenario|sim|simulation|sample|sampling|path|row|event|state|outcome|importance|point|mass|"
    r"rel|relative|abs|absolute?|normali[sz]ed|real world|annual|annuelle|annua|ja(e)?hrliche|occurrence|aggregate|"
    r"approx|level|niveau|livello|rank|loss|years?|yrs?|jahren?|ans|annees|anni|anos|jaar|jaren|pct|percent|per cent|"
    r"prozent|in|en|of|the|de|du|di|del|dello|van)\b"
)
_COMPOUND = re.compile(r"\b(szenario|scenario|eintritts|einzel|sample)(?=\w{4})")
_FORMULA = re.compile(r"(p|pr|prob)\s*[(\[][^<>≤≥=]+(?P<sign>[<>≤≥=])[^)\]]*[)\]].*", re.IGNORECASE)
_BY_SIGN: dict[str, Likelihood] = {
    "<": "cumulative",
    "≤": "cumulative",
    ">": "exceedance",
    "≥": "exceedance",
    "=": "weight",
}


def _whole(core: str, beside: str = _CHANCE) -> re.Pattern[str]:
    return re.compile(rf"(({beside}) )*({core})( ({core}|{beside}))*")


_HEADINGS: dict[Likelihood, re.Pattern[str]] = {
    "return_period": _whole(_PERIOD, "[ao]ep|t|mean|average"),
    "annual_rate": re.compile(_RATE),
    "exceedance": _whole(f"{_EXCEEDED}|survival"),
    "cumulative": _whole(f"{_NOT_EXCEEDED}|{_CUMULATED}", f"{_CHANCE}|{_FREQUENCY}|{_WEIGHT}|distribution"),
    "weight": _whole(_WEIGHT),
    "probability": re.compile(_CHANCE),
    "count": re.compile(rf"{_COUNT}|(number|no|num) (of )?(obs|observations|cases|scenarios|years|occurrences)"),
    "frequency": re.compile(_FREQUENCY),
}


def likelihood_named(heading: str) -> Likelihood | None:
    """What the whole heading names, as "Return Period (years)" and "scenario_weight" do. "lapse_probability" does not.

    "p", "n" and "count" are among them, so a caller first sets aside the columns that it knows to be something else.
    """
    if formula := _FORMULA.fullmatch(heading):
        return _BY_SIGN[formula["sign"]]
    plain = words(heading)
    for text in (plain, " ".join(_FILLERS.sub(" ", _COMPOUND.sub("", plain)).split())):
        for kind, pattern in _HEADINGS.items():
            if pattern.fullmatch(text):
                return kind
    return None
