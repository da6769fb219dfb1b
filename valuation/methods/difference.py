"""One valuation less another, such as the premium for time consistency, with the error of the difference."""

from collections.abc import Mapping

from pydantic import Field

from scenarios.base.faults import quoted, suggestion
from valuation.estimates.formula import Formula
from valuation.methods.method import Method
from valuation.model import Model


class Difference(Method):
    of: str = Field(
        description="The difference starts from this valuation, which must stand above it in the run file.",
        examples=["gross"],
    )
    minus: str = Field(description="This valuation is taken off, and must stand above it too.", examples=["net"])

    @property
    def builds_on(self) -> tuple[str, ...]:
        return self.of, self.minus

    def formula_among(self, model: Model, earlier: Mapping[str, Formula]) -> Formula:
        if self.net:
            raise ValueError("a difference is net where its two valuations are. Set net in those.")
        if self.discount_curve:
            raise ValueError("a difference takes the curves of its two valuations. Set discount_curve in those.")
        for name in self.builds_on:
            if name not in earlier:
                raise ValueError(f"{quoted(name)} is not a valuation above this one. {suggestion(name, earlier)}")
        return earlier[self.of] - earlier[self.minus]
