"""Mortality bases: the default model, and named overrides of it that policies choose between."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field, PlainValidator, ValidationError, ValidationInfo, create_model

from scenarios.assumptions.settings import AssumptionFile
from scenarios.assumptions.table import AssumptionTable
from scenarios.base.faults import printable
from scenarios.base.settings import Floats, Settings, WrittenAs, one_of, problem, refusal
from scenarios.mortality import MODELS, NoMortality
from scenarios.mortality.model import CatastrophicLaw, Context, Law, MortalityModel, StressedLaw
from scenarios.mortality.ratings import RatedLaw, ratings_of, read_scale

DEFAULT = "default"
KNOWN_AGE = 65  # at which life expectancies are published
TABLE_KEYS = ("improvement", "columns", "filter", "scale", "file")  # under [mortality], any other table is a basis
CORRECTIONS = (0, 1, -1)  # where any law needs them, all the bases follow each other once for each
BY_SEX = {"M": "male", "F": "female"}


def _models(given: Any, info: ValidationInfo) -> dict[str, MortalityModel]:
    """Each basis's model. The default may be left incomplete if it only holds what the others share."""
    if not isinstance(given, dict):
        raise ValueError('this must be a table, such as [mortality] with model = "none".')
    overrides = {name: table for name, table in given.items() if isinstance(table, dict) and name not in TABLE_KEYS}
    shared = {key: value for key, value in given.items() if key not in overrides}
    models = {}
    problems = {}
    for name, own in {DEFAULT: {}, **overrides}.items():
        same_model = own.get("model", shared.get("model")) == shared.get("model") or "model" not in shared
        inherited = shared if same_model else {key: value for key, value in shared.items() if key == "scale"}
        try:
            models[name] = one_of(MODELS, "model", inherited | own, info)
        except ValidationError as error:
            for found in error.errors():
                place = tuple(map(str, found["loc"]))
                is_missing = len(place) == 1 and place[0] not in inherited | own
                if name in overrides and (is_missing or place[0] in own):
                    problems[name, *place] = found["msg"]
                elif not (is_missing and overrides):
                    problems[place] = found["msg"]
    if problems:
        raise refusal(*(problem(place, text) for place, text in problems.items()))
    return models


def _as_written() -> Any:
    """The keys of all models. None is required, since a basis holds only what it overrides."""
    forms: dict[str, Any] = {"model": Literal[tuple(MODELS)]}
    notes: dict[str, dict[str, Any]] = {}
    for kind in MODELS.values():
        for key, field in kind.model_fields.items():
            own = field.rebuild_annotation()
            forms[key] = forms[key] if key == "model" else forms.get(key, own) | own
            notes[key] = (
                {"description": field.description, "examples": field.examples} if field.description else notes[key]
            )
    keys: dict[str, Any] = {key: (own, Field(default=None, **notes[key])) for key, own in forms.items()}
    basis = create_model("Basis", __base__=Settings, **keys)
    other_tables = {"__pydantic_extra__": dict[str, basis]}  # type: ignore[valid-type]
    body = {"model_config": ConfigDict(extra="allow"), "__annotations__": other_tables}
    return type("Mortality", (basis,), body | {"__module__": __name__})


Mortality = Annotated[dict[str, MortalityModel], PlainValidator(_models), WrittenAs(_as_written)]


@dataclass(frozen=True)
class Basis:
    name: str
    sex: str | None  # set where one table has a column for each sex
    law: Law
    is_random: bool
    rating: str = ""  # in words, where its scale is a table
    correction: int = 0  # see `Law.corrected`

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.name, self.sex and BY_SEX[self.sex], self.rating]))

    def rated(self, table: AssumptionTable) -> list["Basis"]:
        law = self.law
        return [
            replace(
                self,
                law=RatedLaw(law.steps_per_year, law, table, rating, sex_left_out=law.sex_left_out),
                rating=table.described(rating),
            )
            for rating in ratings_of(table)
        ]

    @property
    def described(self) -> str:
        """What was read, with a life expectancy to recognise it by."""
        text = f"mortality {printable(self.label)}: {self.law.source}"
        if self.law.table_end <= KNOWN_AGE or np.isnan(as_used := self.law.life_expectancy(KNOWN_AGE)):
            return text
        if self.law.published is None:
            return f"{text}; life expectancy at {KNOWN_AGE}: {as_used:.2f}"
        published = self.law.published.life_expectancy(KNOWN_AGE)
        return f"{text}; life expectancy at {KNOWN_AGE}: {published:.2f}, and {as_used:.2f} as scaled or improved"


def load_bases(models: Mapping[str, MortalityModel], context: Context) -> tuple[Basis, ...]:
    bases: list[Basis] = []
    scales: dict[str, AssumptionTable] = {}  # bases often share one
    for name, model in sorted(models.items()):
        laws = NoMortality(model="none").laws(context)  # stands in for a faulty one, so that policies are still checked
        with context.findings.collecting():
            laws = model.laws(context)
        own = [Basis(name, sex, law, model.is_random) for sex, law in laws.items()]
        context.findings.sources += [basis.described for basis in own if basis.law.source]
        if isinstance(model.scale, AssumptionFile):
            with context.findings.collecting():
                if repr(model.scale) not in scales:
                    scales[repr(model.scale)] = read_scale(model.scale, context)
                own = [rated for basis in own for rated in basis.rated(scales[repr(model.scale)])]
        bases += own
    if all(basis.law.corrected(1) is basis.law for basis in bases):
        return tuple(bases)
    return tuple(
        replace(basis, law=basis.law.corrected(years), correction=years) for years in CORRECTIONS for basis in bases
    )


def scaled(bases: tuple[Basis, ...], factor: float) -> tuple[Basis, ...]:
    return tuple(replace(basis, law=StressedLaw(basis.law.steps_per_year, basis.law, factor)) for basis in bases)


def after_catastrophe(bases: tuple[Basis, ...], added: float) -> tuple[Basis, ...]:
    return tuple(replace(basis, law=CatastrophicLaw(basis.law.steps_per_year, basis.law, added)) for basis in bases)


def revealed(bases: tuple[Basis, ...], shocks: Floats) -> Floats:
    """What the path of mortality shows of its shocks: all of them, or only each year's sum."""
    if not all(basis.law.is_yearly for basis in bases if basis.is_random):
        return shocks
    per_year = bases[0].law.steps_per_year
    seen = np.zeros_like(shocks)
    seen[0] = np.repeat(shocks[0].reshape(-1, per_year, shocks.shape[2]).mean(axis=1), per_year, axis=0)
    return seen
