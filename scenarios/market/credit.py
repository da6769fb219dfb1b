"""Credit ratings and currencies, as users write them."""

import re
from typing import Annotated, Any

from pydantic import PlainValidator

from scenarios.base.faults import quoted
from scenarios.base.settings import WrittenAs
from scenarios.tables.numbers import SYMBOLS

UNRATED = 7  # after the credit quality steps 0 to 6
RATING_REMEDY = 'Write a credit quality step from 0 to 6, a long-term rating such as "AA-" or "Baa2", or "unrated".'
CURRENCY_REMEDY = 'Write its code of three letters, such as "USD".'
# The long-term scales of S&P, Fitch, Moody's and DBRS, by step: Annex to Regulation 2016/1800.
_LETTERS = ("aaa", "aa", "a", "bbb baa", "bb ba", "b", "ccc caa cc ca c rd sd d")
_STEPS = {letters: step for step, several in enumerate(_LETTERS) for letters in several.split()}
_NOTCH = r"[-+−–123]|\(high\)|\(low\)"


def credit_step(rating: object) -> int | None:
    """None for what is no rating."""
    text = "".join(str(rating).casefold().split())
    if text in ("unrated", "notrated", "nr"):
        return UNRATED
    if step := re.fullmatch(r"(?:cqs)?([0-6])(?:[.,]0+)?", text):
        return int(step[1])
    letters = re.fullmatch(rf"([a-z]+)(?:{_NOTCH})?", text)
    return _STEPS.get(letters[1]) if letters else None


def currency_code(text: str) -> str | None:
    """None for what is no currency."""
    code = SYMBOLS.get(text, text.upper())
    return code if re.fullmatch("[A-Z]{3}", code) else None


def single_name(name: str) -> str:
    """The same for all who write a name with other capitals or spaces."""
    return " ".join(name.casefold().split())


def _rating(given: Any) -> str:
    if credit_step(given) is None:
        raise ValueError(f"{quoted(given)} is not a rating. {RATING_REMEDY}")
    return str(given)


def _currency(given: Any) -> str:
    if not (isinstance(given, str) and (code := currency_code(given))):
        raise ValueError(f"{quoted(given)} is not a currency. {CURRENCY_REMEDY}")
    return code


Rating = Annotated[str, PlainValidator(_rating), WrittenAs(str | int)]
Currency = Annotated[str, PlainValidator(_currency), WrittenAs(str)]
