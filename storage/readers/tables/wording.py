"""Brings headings and titles to a form in which they can be compared, and finds the units that they state."""

import re
import unicodedata

_WORD_STARTS = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_SIGN = re.compile(r"(?:^|[\s_(])([-+])(?=\w)|([-+])$")
_PER = r"((per|pro|pour|je|por)[ _]?|[x*\xd7] ?)"
_ENDS = r"(?![ ,.]?\d)"
_SCALE_BY_PHRASE = {
    100_000: rf"{_PER}100([ ,.']?000{_ENDS}|k)|^100[ ,.]?000 ?q",
    10_000: rf"{_PER}10[ ,.']?000{_ENDS}|^10[ ,.]?000 ?q|\bbps?\b|basis[ _]?p(oint|unkt)",
    1000: rf"‰|(per|pro|pour|por)[ _-]?(mille|mil\b|thousand)|({_PER}|^)1[ ,.']?000{_ENDS}",
    100: rf"%|per[ _-]?cent(?!ile)|prozent|pour[ _-]?cent|\bpct\b|per[ _]?100{_ENDS}",
}
# "2% interest", "loaded by 10 per cent" and "% of standard" give an amount of something else.
_AMOUNT = re.compile(
    r"(?<!\d)\d{1,3}([.,]\d+)?[ -]?(%|‰|per ?cent|prozent|pour ?cent|bps?\b)|(%|per ?cent(age)?) (of|von|der|de|du)\b"
)

MONTHS = re.compile(r"\b(months?|mths?|monate?n?|mois|mesi|meses|maanden)\b")
YEARS = re.compile(r"\b(years?|yrs?|jahre?n?|ans|annees?|anni|anos|jaren)\b")


def folded(text: str) -> str:
    """Without case, accents, spaces and punctuation, so that "Sum Assured" matches "sum_assured"."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", text).casefold())


def words(text: str) -> str:
    """As `folded`, with one space between words: "spotRate_é" is "spot rate e"."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text[:2000]) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", _WORD_STARTS.sub(" ", plain).casefold()))


def vocabulary(names: str) -> frozenset[str]:
    """The folded forms of names with commas between them."""
    return frozenset(map(folded, names.split(",")))


def alike(one: str, other: str) -> bool:
    """Whether two spellings are one name. "+1y" is not "-1y"."""
    if folded(one) != folded(other) or not folded(one):
        return one == other
    signs = ["".join(map("".join, _SIGN.findall(text))) for text in (one, other)]
    return not all(signs) or signs[0] == signs[1]


def stated_scale(text: str) -> int | None:
    """1000 if the text says that its numbers are per mille, and so on."""
    text = _AMOUNT.sub(" ", re.sub(r"[\u00a0\u202f\u2009]", " ", text).casefold())
    return next((scale for scale, phrase in _SCALE_BY_PHRASE.items() if re.search(phrase, text)), None)
