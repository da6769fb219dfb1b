"""What the labels in a life table say: an age, a sex, which function a column holds, and its unit."""

import re
import unicodedata
from collections.abc import Sequence

from scenarios.tables.headers import column_key

BOTH = "both"
SEX_WORDS = {
    "M": "m male males man men masculine homme hommes mann männer männlich mannen hombres maschi",
    "F": "f female females woman women feminine femme femmes frau frauen weiblich vrouw vrouwen mujeres femmine w v",
    BOTH: "both bothsexes total all persons person unisex combined ensemble insgesamt totaal t",
}
_SEXES = {word: sex for sex, words in SEX_WORDS.items() for word in words.split()}
_SEX = "|".join(sorted(_SEXES, key=len, reverse=True))
_JOINED = re.compile(f"({_SEX})(qx?|lx?)|(qx?|lx?)({_SEX})")  # such as qxMale

OTHER = "other"
# The first that fits counts, so that "central rate" and "probability of surviving" are not taken for q.
_FUNCTIONS = {
    "m": r"\b(m[xy]|m [xy]|central)\b",
    OTHER: r"\b([adept] ?[xy]|mu|μ|force|expect\w*|exposures?|population|deaths|number dying)\b",
    "q": r"\bq[xy]?\b|prob\w* of (dying|death)|death prob|sterbewahrscheinlichkeit|sterftekans|quotient",
    "l": r"\bl[xy]?\b|survivors|number (of lives|surviving|alive)",
}
_UNITS = {"‰": 1000, "%": 100, "percent": 100, "per cent": 100, "thousand": 1000, "mille": 1000}
_POWER_OF_TEN = r"10{0,2}[,. ]?000|100"
_UNIT = re.compile(
    rf"(‰|%|percent|per cent)|(?:\b(?:per|pro|pour)|[/*×]|\bx) ?({_POWER_OF_TEN}|thousand|mille)\b"
    rf"|\b({_POWER_OF_TEN}) ?[*×·]? ?q"
)
_AGE = re.compile(r"(?:[≤≥]|[<>]=)? ?\[?(\d{1,3})(?:[.,]0+)?\]?(?: ?[-–] ?(\d{1,3}))?(?: ?\+)?(?: [^\W\d][^\d]*)?")
_AGE_NAME = re.compile(
    r"[xy]|x\d+|xy|(exact|attained|issue|entry|select)?ages?([xy]|(in)?years?|at(issue|entry)|[a-z]*birthday|a[ln]b"
    r"|duration|calendaryear)?[xy]?|alter|leeftijd|âge"
)
_AGE_BASES = {
    "nearest": r"\bANB\b|(?i:age nearest|nearest birthday)",
    "last": r"\bALB\b|(?i:age last|last birthday|age exact|exact age)",
    "next": r"(?i:age next|next birthday)",
}


def words_of(label: str) -> list[str]:
    text = unicodedata.normalize("NFKC", label).casefold()
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", text):
        joined = _JOINED.fullmatch(word)
        words += filter(None, joined.groups()) if joined else [word]
    return words


def sex_of_cell(text: str) -> str | None:
    return _SEXES.get(column_key(text))


def sex_in(label: str) -> str | None:
    """The one sex that a label names. An initial counts only beside a function's symbol or a number."""
    words = words_of(label)
    takes_initials = all(len(word) == 1 or word.isdecimal() or word in ("qx", "lx") for word in words)
    takes_initials &= "x" not in words or len(words) > 2  # m(x) is the central rate
    found = {_SEXES[word] for word in words if word in _SEXES and (len(word) > 1 or (takes_initials and word in "mf"))}
    sexes = found - {BOTH}
    return sexes.pop() if len(sexes) == 1 else BOTH if found else None


def without_sex(label: str) -> str:
    kept = re.sub(r"[^\W\d_]+", lambda word: "" if sex_in(word[0]) in ("M", "F") else word[0], label)
    return " ".join(kept.split()).strip(" /,-_:()")


def function_in(labels: Sequence[str]) -> str | None:
    """ "q", "l", "m" or OTHER, by the lowest label that tells."""
    for label in reversed(labels):
        text = " ".join(words_of(label))
        for function, pattern in _FUNCTIONS.items():
            if re.search(pattern, text):
                return function
    return None


def subscript_in(labels: Sequence[str]) -> str | None:
    """Actuaries write a man's age as x, and a woman's as y."""
    found = re.search(r"\b[ql] ?([xy])\b", " ".join(words_of(" ".join(labels))))
    return found[1] if found else None


def unit_in(text: str) -> int | None:
    """1000 for rates per thousand, and so on."""
    if not (found := _UNIT.search(text.casefold())):
        return None
    unit = next(filter(None, found.groups()))
    return _UNITS.get(unit) or int(re.sub(r"\D", "", unit))


def age_basis_in(text: str) -> str | None:
    """ "last", "nearest" or "next" birthday, if the text says just one."""
    found = [basis for basis, pattern in _AGE_BASES.items() if re.search(pattern, text)]
    return found[0] if len(found) == 1 else None


def is_age_name(text: str) -> bool:
    return _AGE_NAME.fullmatch(column_key(text)) is not None


def age_span(text: str) -> tuple[int, int] | None:
    """The age that a row is for, and how many years it covers: 65, "65 years", "65–66", "110+" or "Under 1"."""
    if re.fullmatch(r"(?i)(<|under|less than) ?1( years?)?", text):
        return 0, 1
    if not (found := _AGE.fullmatch(text)):
        return None
    age = int(found[1])
    return age, int(found[2]) - age if found[2] else 1


def position_in(labels: Sequence[str], axis: str) -> int | None:
    """The age, duration or year that a grid's column is for. In q[x-1]+1 that is the last number."""
    for label in reversed(labels):
        if numbers := re.findall(r"\d{4}" if axis.endswith("year") else r"\d+", re.sub(r"[.,]0+$", "", label)):
            return int(numbers[-1])
        if axis == "duration" and label.rstrip().endswith("]"):
            return 0
    return None


def is_ultimate(labels: Sequence[str]) -> bool:
    return any(word.startswith("ult") for word in words_of(labels[-1])) or column_key(labels[-1]) in ("q", "qx")
