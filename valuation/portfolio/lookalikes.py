"""What a column of a policy file may be meant as, where the run does not use it or may use it in the wrong unit."""

import re
from collections.abc import Callable, Collection, Iterator

from scenarios.base.faults import nearest, quoted
from scenarios.tables.headers import column_key
from scenarios.tables.unused import (
    ANY_NAME,
    EXCHANGE_RATE,
    Bearing,
    Texts,
    all_among,
    hold_amounts,
    hold_dates,
    hold_factors,
    mapped_as,
    some_among,
)
from valuation.contracts import CONTRACTS
from valuation.contracts.participating import Participating
from valuation.portfolio.ages import AGES, DURATIONS, TERMS
from valuation.portfolio.partners import PARTNER_AGES
from valuation.portfolio.pensions import RETIREMENTS
from valuation.portfolio.vocabulary import Vocabulary

# The trade's other names, as patterns for column keys.
_STARTED = "issue|entry|inception|commence|start|effective"
_PARTNER = "spouse|partner|dependant|dependent|widow|secondlife|life2"
_PREMIUM = "prem(ium)?s?"
_YEARLY = "(ann(ual(ised|ized)?)?|yearly|monthly|modal|office|gross|regular)?"
_UNITS = "(pa|annual|yearly|monthly|amount|amt|value|rate|pct|percent|years?|months?|eur|usd|gbp|chf)+"
_FREQUENCIES = "(annual|year|semiannual|halfyear|biannual|quarter|month)(ly)?|single|(halb|viertel)?jährlich|monatlich"
_NOT_OF_MONEY = "^(?!.*(statement|report|review|valuation|mail|contact|letter))"
_ENDED = "dead|deceased|died|death|lapsed?|surrender(ed)?|cancell?ed|terminated|matured|expired|ntu|void"
_IN_CLAIM = "(in)?claim(ing|ant)?|inpayment|sick|ill|disabled|waived?"
THOUSANDS, MONTHS = "000s?|thousands", "months?|mths?"

TIME_IN_FORCE = (
    mapped_as(
        "issue_date",
        f"({_STARTED})[a-z]*(date|dt|year)|(date|year)of({_STARTED})|^do[ice]$|^(start|issued|inception)$",
        hold_dates,
    ),
    mapped_as(
        "months_in_force",
        "duration|^dur|dur$|elapsed|curtate|seniority|pol(icy)?(year|yr|month|mth|age)s?$"
        "|(time|years?|yrs|months?|mths?|period)(inforce|if|since|run)|inforce(time|years?|months?|mths?|period)",
        hold_amounts,
    ),
)
_BENEFITS = ("death_benefit", "maturity_benefit", "death_guarantee", "maturity_guarantee", "base")
_SUM_ASSURED = "sum(assured|insured)|face(amount|value)|^sa$|cover(age)?amount"

# Ours, those that would make it needless, its other names and what it holds.
_OTHER_NAMES: tuple[tuple[str, Collection[str], str, Callable[[Texts], bool]], ...] = (
    ("partner_birth_date", PARTNER_AGES, f"({_PARTNER})[a-z]*(birth|dob)|dob[a-z]*({_PARTNER})", hold_dates),
    ("partner_age", PARTNER_AGES, f"({_PARTNER})s?age$|^age(of)?({_PARTNER})", hold_amounts),
    ("partner_sex", (), f"({_PARTNER})s?(sex|gender)|(sex|gender)(of)?({_PARTNER})", bool),
    ("reversion", (), f"({_PARTNER})s?(pension|fraction|percent|pct|share|proportion)", hold_amounts),
    ("retirement_date", RETIREMENTS, "^n[rp]d$|retire[a-z]*date|dateofretire", hold_dates),
    ("retirement_age", RETIREMENTS, "^n[rp]a$|retire[a-z]*age|pensionage", hold_amounts),
    ("guarantee_period", (), "(guaranteed?|gtee)(period|term|years|left)", hold_amounts),
    ("indexation", ("index_link.share", "index_link.cap", "pool"), "escalat|^increase(rate|pct)?$", hold_amounts),
    ("benefit_growth", ("indexation",), "escalat|indexation", hold_amounts),
    ("premium_term", (), f"{_PREMIUM}(pay[a-z]*)?(term|period|years)|prempaybl|^ppt$", hold_amounts),
    ("maturity_date", TERMS, "(matur|expir|^end|^mat)[a-z]*(date|dt)|dateof(matur|expir)", hold_dates),
    ("term", TERMS, "(remaining|outstanding|residual|unexpired)term|(years|months)to(?!retire)", hold_amounts),
    ("policy_term", TERMS, "^(pol(icy)?|contract|benefit|original)term", hold_amounts),
    (
        "count",
        (),
        "(policy|policies|pols?|lives|member)count|(number|num|no|nb)(of)?(policies|pols|lives|members)|polsif",
        hold_factors,
    ),
    ("premium", (), f"^{_YEARLY}{_PREMIUM}({_UNITS})?$", hold_amounts),
    ("death_benefit", _BENEFITS, _SUM_ASSURED, hold_amounts),
    ("death_guarantee", _BENEFITS, _SUM_ASSURED, hold_amounts),
    (
        "maturity_benefit",
        ("account",),
        "^matur[a-z]*(value|amount|sum|proceeds)|(sum|benefit)[a-z]*(on|at)maturity",
        hold_amounts,
    ),
    ("months_in_state", (), "(claim|sick[a-z]*|disab[a-z]*)(duration|months)|monthsin(claim|payment)", hold_amounts),
    ("surrender_value", (), "^(surrender|surr|cash|cashsurrender)val(ue)?", hold_amounts),
    (
        "guaranteed_rate",
        (),
        "(guaranteed?|technical)(rate|interest)|^tmg$|(rechnungs|garantie)zins",
        hold_amounts,
    ),
    ("allocation", (), "^alloc", hold_amounts),
    ("loan", (), "^(policy)?loan(bal|amount|outstanding)", hold_amounts),
    ("account", (), "^(fund|unit|account)(value|balance)", hold_amounts),
)
_YES, _NO = "y|yes|true|1|j|ja", "n|no|false|0|nein"
_ALWAYS = (
    EXCHANGE_RATE,
    mapped_as("count", "^(model|mp)(point)?weight|^(scal(e|ing)|grossing(up)?)factor$", hold_factors),
    Bearing(
        "^(accrued|attach(ed|ing)|declared|vested|reversionary|total)*bonus(es)?(amount|todate)?$",
        hold_amounts,
        "a bonus that is owed on top of the benefits",
        "Add it to each benefit that it raises, by listing both under columns. If it is in them, list it under ignore.",
    ),
    Bearing(
        "extramortality|mortality(loading|rating|multipl|factor)",
        hold_amounts,
        "a rating on mortality",
        "Make it a key of a table under mortality.scale, or list it under ignore.",
    ),
    Bearing(
        "^((number|num|no|nb)(of)?)?units(held)?$",
        hold_factors,
        "a number of units, which amounts may be for each of",
        "If so, set columns = { count = {} }, or give each policy's whole amounts. If not, list it under ignore.",
    ),
)
_IN_PAYMENT = Bearing(
    "status|type|category|class",
    some_among("pensioner|retired|inpayment|widow(er)?|spouse|dependant|dependent|beneficiary"),
    "a status, by which some draw their pension whatever their age",
    'Set columns = { deferral = {} }, with values = { deferral = { Pensioner = 0, Deferred = "" } } for its words.',
)
_PAID_UP = Bearing(
    "^(is)?(paidup|pup)(flag|ind(icator)?)?$",
    some_among(_YES),
    "a mark on policies that pay no more premiums",
    "Make sure that those have a premium of 0, and list it under ignore.",
)
_KEEP = "Keep the others with filter = { {} = [...] }."
ENDINGS = (
    Bearing("status|state$", some_among(_ENDED), "a status, by which some policies are no longer in force", _KEEP),
    Bearing(
        "^(is)?(inforce|active|alive)(flag|ind(icator)?)?$",
        some_among(_NO),
        "a mark, by which some policies are no longer in force",
        _KEEP,
    ),
    Bearing(
        "^(death|lapse|surrender|cancel[a-z]*)date$|^dateof(death|lapse|surrender|cancel[a-z]*)$",
        lambda texts: hold_dates([text for text in texts if not re.search("9999|2999|1900|1899", text)]),
        "the date on which some policies ended",
        "Remove their rows, or list it under ignore.",
    ),
)


def _frequencies(ours: str) -> Iterator[Bearing]:
    words = f"values = {{ {ours} = {{ Annual = 1, Monthly = 12 }} }}"
    remedy = f"Set columns = {{ {ours} = {{}} }}, with any words as in {words}, or list it under ignore."
    for names, holds in (
        (_NOT_OF_MONEY, all_among(_FREQUENCIES)),
        (
            _NOT_OF_MONEY + ".*(freq|mode$|modus|instal|periodicity|zahlweise)",
            all_among(f"0?[0124]|12|[ayhsqm]|{_FREQUENCIES}"),
        ),
        (f"^({_PREMIUM}|pay(ment)?|billing|pension|annuity)?freq", bool),
    ):
        yield mapped_as(ours, names, holds)._replace(remedy=remedy)


def _amounts_of_other_contracts(vocabulary: Vocabulary) -> Iterator[Bearing]:
    amounts = {name for kind in CONTRACTS.values() for name, each in kind.parameters().items() if each.money}
    for name in sorted(amounts.difference(vocabulary.names)):
        meaning = "an amount that no contract of this run has"
        remedy = "Map it under columns to one that its contract has, or list it under ignore."
        yield Bearing(f"^{column_key(name)}$", hold_amounts, meaning, remedy)


def _misspelt(name: str, spare: Collection[str], vocabulary: Vocabulary) -> Iterator[Bearing]:
    """One of ours with a slip, or with a unit after it."""
    key = column_key(name)
    by_key = {column_key(ours): ours for ours in spare}
    with_unit = (start for start in by_key if re.fullmatch(re.escape(start) + _UNITS, key))
    if close := nearest(key, by_key, 0.84) or next(with_unit, None):
        ours = by_key[close]
        holds = hold_dates if vocabulary.is_date(ours) else hold_amounts if vocabulary.is_number(ours) else bool
        yield mapped_as(ours, ANY_NAME, holds)


def bearings_of(name: str, vocabulary: Vocabulary, present: Collection[str]) -> list[Bearing]:
    """Those that its name allows. Our columns that are `present` are in the file, or have a default."""
    contracts = vocabulary.products.contracts.values()
    given = set(present)
    for alternatives in (AGES, TERMS, DURATIONS, PARTNER_AGES, RETIREMENTS):
        if not given.isdisjoint(alternatives):
            given.update(alternatives)
    spare = [ours for ours in vocabulary.names if ours not in given and ours not in DURATIONS]
    given.update(ours for contract in contracts for ours, table in contract.tables().items())

    found = [
        mapped_as(ours, names, holds)
        for ours, alternatives, names, holds in _OTHER_NAMES
        if ours in spare and given.isdisjoint((ours, *alternatives))
    ]
    for frequency, amount in (("premium_frequency", "premium"), ("payment_frequency", "payment")):
        is_paid = amount in given or any(contract.has_nonzero(amount) for contract in contracts)
        is_other = re.search("prem" if amount == "payment" else "pension|annuity", column_key(name))
        if is_paid and frequency in spare and not is_other:
            found += _frequencies(frequency)
    if "premium" in given or any(contract.has_nonzero("premium") for contract in contracts):
        found.append(_PAID_UP)
    if "deferral" not in present and any(contract.sets("retirement_age") for contract in contracts):
        found.append(_IN_PAYMENT)
    if "death_benefit" in spare and any(isinstance(contract, Participating) for contract in contracts):
        found.append(mapped_as("death_benefit", _SUM_ASSURED, hold_amounts))  # even beside a maturity_benefit
    if "state" in spare and (states := vocabulary.products.state_names):
        later_states = "|".join(re.escape(column_key(state)) for state in states[1:])
        found.append(mapped_as("state", "status|state", some_among(f"{later_states}|{_IN_CLAIM}")))
    found += [*_misspelt(name, spare, vocabulary), *_amounts_of_other_contracts(vocabulary), *_ALWAYS]
    return [bearing for bearing in found if re.search(bearing.names, column_key(name))]


def speaks_of(unit: str, name: str) -> bool:
    """Whether a column's name has this pattern among its words."""
    words = " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name))).casefold()
    return bool(re.search(rf"\b({unit})\b", words))


def other_unit(name: str, ours: str, vocabulary: Vocabulary) -> str | None:
    """What to ask if the name of a column that feeds ours states a unit that ours does not have."""
    scale = None
    if ours in ("premium", "payment", "expense", "withdrawal"):
        periods = {"week(ly)?": 52, "month(ly)?|mthly": 12, "quarter(ly)?": 4, "half year(ly)?|semi annual": 2}
        scale = next((times for period, times in periods.items() if speaks_of(period, name)), None)
    if any(kind.money for kind in vocabulary.kinds(ours).values()) and speaks_of(THOUSANDS, name):
        scale = 1000
    if scale:
        return (
            f"its name states another unit than that of {ours}. Take it out of columns, and set "
            f"{ours} = {{ times = {quoted(name)}, scale = {scale} }} in the contract."
        )
    in_years = ours in ("age", "entry_age", "term", "policy_term", "premium_term", "deferral", "guarantee_period")
    if in_years and speaks_of(MONTHS, name):
        return f"its name speaks of months, but {ours} is in years. Divide the column by 12."
    if ours == "months_in_force" and speaks_of("years?|yrs?", name):
        return "its name speaks of years, but months_in_force is in months. Multiply the column by 12."
    return None
