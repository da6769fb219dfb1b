"""What second lives, prices and pools need of the rest of the run."""

import math
from collections.abc import Iterator

from cluster.inputs.run_file import RunFile
from scenarios.base.faults import quoted, suggestion
from scenarios.market.inflation import Prices
from scenarios.market.source import Conflict
from valuation.contracts import Contract
from valuation.contracts.annuity import Annuity
from valuation.levels.settings import CASH, Pool
from valuation.model import Model
from valuation.portfolio.summary import BookSummary

ADD_INDEX = "Add [market.inflation], or price_index to outside scenarios."


def _conflicts_of_pool(settings: RunFile, name: str, pool: Pool) -> Iterator[Conflict]:
    source = settings.market.source
    place = ("pools", name)
    members = [contract for contract in settings.contracts.values() if contract.in_pool == name]
    has_pensions = [isinstance(contract, Annuity) for contract in members]
    if not pool.fund:
        yield (*place, "fund"), "this key is missing. Add it."
    for fund in set(pool.fund or ()) - {*source.fund_names, CASH}:
        yield (*place, "fund"), f"{quoted(fund)} is not a fund. {suggestion(fund, [*source.fund_names, CASH])}"
    if not members:
        yield place, f"no contract is in this pool. Set pool = {quoted(name)} in one, or remove it."
    elif len(set(has_pensions)) > 1:
        yield place, "it has both annuities and with-profit policies. Give each kind a pool of its own."
    elif has_pensions[0] and not pool.ladder:
        yield (*place, "ladder"), "a pool of annuities needs one. Add it, with lower, upper and ambition."
    elif pool.ladder and not has_pensions[0]:
        yield (*place, "ladder"), "with-profit policies have a bonus rule of their own. Remove the ladder."
    if pool.follows_prices and not source.has_price_index:
        yield (*place, "ladder", "ambition"), f"the market has no price index. {ADD_INDEX}"
    if source.decrements:
        yield place, f"a pool cannot take the deaths and surrenders of {source.title}. Use another market."
    elif pool.ladder and not source.rate_model:
        text = f"its liabilities need each scenario's later curves, which it cannot take from {source.title}."
        yield place, f"{text} Use market.hull_white, or discount on today's curve."
    if settings.dependence.couples_mortality:
        yield place, "a pool needs mortality that is independent of the market. Remove that correlation."


def conflicts_of_pools(settings: RunFile) -> Iterator[Conflict]:
    for label, contract in settings.contracts.items():
        if contract.in_pool and contract.in_pool not in settings.pools:
            hint = suggestion(contract.in_pool, settings.pools) if settings.pools else "Add it under [pools]."
            yield ("contracts", label, "pool"), f"{quoted(contract.in_pool)} is not a pool. {hint}"
        elif contract.in_pool and getattr(contract, "fund", None) not in (None, settings.pools[contract.in_pool].fund):
            yield ("contracts", label, "fund"), "its pool's fund holds the assets. Remove this key."
    for name, pool in settings.pools.items():
        yield from _conflicts_of_pool(settings, name, pool)


def _conflicts_of_legs(model: Model, by_scenario: bool) -> Iterator[str]:
    if model.source.decrements:
        yield f"the deaths of {model.source.title} are for one life. Use another market for partners and guarantees."
    if model.samples_deaths and (model.is_correlated or by_scenario):
        what = "mortality that is correlated with the market" if model.is_correlated else "expense_link or rate_lapse"
        remedy = 'Remove that, or set deaths = "expected".'
        yield f"partners and guarantees cannot have sampled deaths with {what}. {remedy}"


def _has_other_rule(contract: Contract, used: frozenset[str]) -> bool:
    """Legs and links are written for our own rules."""
    needs_our_rule = contract.in_pool or used.intersection(contract.leg_parameters + contract.link_parameters)
    return bool(needs_our_rule) and not contract.keeps_shipped_rule()


def conflicts_of_book(model: Model, summary: BookSummary) -> Iterator[Conflict]:
    """Once the policies are known."""
    for (label, contract), projector, used in zip(
        model.products.contracts.items(), model.projectors, model.used, strict=True
    ):
        place = ("contracts", label)
        totals = summary.contracts[label]
        if (totals.follows_prices or projector.reads_prices) and not model.source.has_price_index:
            yield place, f"it follows prices, but the market has no price index. {ADD_INDEX}"
        if totals.with_legs:
            yield from ((place, text) for text in _conflicts_of_legs(model, projector.by_scenario))
        if _has_other_rule(contract, used):
            yield place, "a rule of your own takes no partner, guarantee, link or pool. Remove those keys."
        if contract.in_pool and totals.new_business:
            yield place, "a pool is closed, and takes no new business. Give that a contract outside the pool."
        if contract.in_pool and "reinsurance.share" in used:
            yield place, "the members of a pool cannot be reinsured. Remove reinsurance."


def lacking_history(summary: BookSummary, prices: Prices) -> str | None:
    """What to say if increases need more of the index's past than is given."""
    months = max(totals.months_looked_back for totals in summary.contracts.values())
    if months <= prices.months_given + 1e-6:
        return None
    needed = math.ceil(months - 1e-6)
    text = f"the next increases go by prices from up to {months:.3g} months ago. "
    remedy = f"Give the index for the last {needed + 1} months, as history = [oldest, ..., today's]."
    if prices.break_even:
        text += "Where those are not given, they would be taken to have risen at the break-even. "
    return text + remedy
