"""Some policies of one contract on a reserve's basis: the model and the book that it makes of the run's."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.accounts.reserves.settings import holds_account
from valuation.accounts.reserves.survivals import Survivals
from valuation.contracts import Contract
from valuation.contracts.dates import ELAPSED, OPENS_WITH_ANNIVERSARY
from valuation.contracts.links import Link, PriceIndex
from valuation.kernels.arrays import Paths
from valuation.kernels.padding import market_paths
from valuation.kernels.terms import Policies
from valuation.kernels.years import Running
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, DURATION, STEPS, Book
from valuation.portfolio.products import Change
from valuation.portfolio.reserve_bases import ReserveBasis
from valuation.stresses.stress import Stress

NOTHING = Change(factor=0.0)


class Spans(NamedTuple):
    """Where each policy's times lie, in an array that holds all of theirs end to end."""

    starts: Array
    running: Running
    size: int

    @classmethod
    def of(cls, book: Book) -> Self:
        steps = book.codes[:, STEPS].copy()
        ends = np.cumsum(steps + 1)
        running = Running(book.figures[:, 0].copy(), np.maximum(-book.codes[:, DURATION], 0), steps)
        return cls(ends - steps - 1, running, int(ends[-1]))

    def part(self, rows: range) -> "Spans":
        """Of some neighbours, in an array of their own."""
        some = slice(rows.start, rows.stop)
        starts, running = self.starts[some] - self.starts[rows.start], Running(*(each[some] for each in self.running))
        return Spans(starts, running, int(starts[-1] + running.steps[-1] + 1))

    def in_ranges(self, times: int) -> list[range]:
        """The policies, with about so many times in each."""
        edges = np.unique(np.searchsorted(self.starts, np.arange(0, self.size + times, times)))
        return [range(*pair) for pair in pairwise(edges.tolist())]

    def within(self, times: int) -> Array:
        """Marks their times in [policy, time], which then stand in the same order."""
        return np.asarray(np.arange(times) <= self.running.steps[:, None])


def running(policies: Policies, multiple: float | Floats = 1.0) -> Running:
    return Running(multiple * policies.lives, policies.first_step, policies.steps)


def at_entry(policies: Policies) -> Policies:
    """As if they were sold today, with the amounts that they have now.

    A rule's reserves begin today, and are too few for the longer run. No net premium depends on them.
    """
    dates = policies.dates.copy()
    dates[:, [ELAPSED, OPENS_WITH_ANNIVERSARY]] = 0.0
    return policies._replace(
        shared=policies.shared._replace(reserves=policies.shared.reserves[:0]),
        age=np.maximum(policies.age - policies.duration, 0),
        steps=policies.steps + policies.duration,
        term=policies.term + policies.duration,
        duration=np.zeros_like(policies.duration),
        dates=dates,
    )


def model_on(basis: ReserveBasis, model: Model) -> Model:
    """A stress leaves a basis as it is, but for what it does to the policies' own amounts.

    Raises `ValueError` if a margin is for a parameter that no contract has.
    """
    products = model.products
    kinds = {name: kind for each in products.contracts.values() for name, kind in each.parameters().items()}
    amounts = {name: x for name, x in products.changes_by_name.items() if kinds[name].money and "expense" not in name}
    asks_for_surrender_values = float(basis.floor == "surrender_value")
    products = replace(products, changes={}, changes_by_name=amounts, is_paid_up_today=False)
    found = replace(model, bases=basis.mortality, shift=None, products=products)
    if basis.margins:
        found = Stress.model_construct(**basis.margins).applied(found)
    projectors = (
        replace(projector, lapses_in_mass=False, reads_rates=projector.reads_rates and holds_account(contract))
        for projector, contract in zip(found.projectors, products.contracts.values(), strict=True)
    )
    products = replace(found.products, mass_lapse=asks_for_surrender_values)
    return replace(found, products=products, projectors=tuple(projectors))


@dataclass(frozen=True, eq=False)
class OnBasis:
    """One basis, for any policies of a block."""

    basis: ReserveBasis
    run: Model  # the run's own
    own_survivals: Survivals

    @cached_property
    def model(self) -> Model:
        return model_on(self.basis, self.run)

    @cached_property
    def survivals(self) -> Survivals:
        return Survivals(self.basis.mortality)

    def without(self, *names: str) -> Model:
        """Its model, with these parameters at 0."""
        return replace(self.model, products=self.model.products.with_changes_by_name(dict.fromkeys(names, NOTHING)))

    def book(self, own: Book) -> Book:
        return self.basis.on_its_mortality(own, self.run.products.figures)

    def contract(self, book: Book) -> Contract:
        products = self.run.products
        return products.contracts[products.names[book.codes[0, CONTRACT]]]

    def term(self, key: str, book: Book) -> Floats:
        return self.basis.term(key, book, self.run.products.figures)

    def discount(self, book: Book) -> Floats:
        """By policy, for a step."""
        return (1 + self.term("rate", book)) ** -self.run.timeline.length

    def price_index(self, times: int) -> Floats:
        """Prices follow the break-even."""
        break_even = self.run.break_even
        return (
            1 / break_even.discount(np.arange(float(times)) * self.run.timeline.length)
            if break_even
            else np.ones(times)
        )

    def levels(self, link: Link, times: int) -> Floats:
        """By time, for so many at least."""
        times = max(times, self.run.timeline.steps + 1)
        per_year, past = self.run.timeline.steps_per_year, self.run.products.calendar.past_prices
        return link.levels(PriceIndex(self.price_index(times)[:, None], times, per_year, past))[:, 0].copy()

    def path_of_prices(self, times: int) -> Paths:
        """For a contract that follows nothing else."""
        index, per_year = self.price_index(times)[:, None], self.run.timeline.steps_per_year
        return market_paths(np.ones_like(index), np.zeros((0, times, 1)), np.zeros((0, 0)), per_year, index)

    @property
    def floors(self) -> tuple[float, bool]:
        """As `apply_floors` takes them."""
        return -np.inf if self.basis.floor == "none" else 0.0, self.basis.floor == "surrender_value"
