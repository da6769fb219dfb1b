"""What pools and contracts need of the rest of the run."""

import math
from collections.abc import Iterator

import numpy as np

from cluster.inputs.run_file import RunFile
from scenarios.base.faults import quoted, suggestion
from scenarios.market.inflation import Prices
from scenarios.market.source import Conflict
from valuation.assets.pooled import FundHoldings
from valuation.contracts.annuity import Annuity
from valuation.contracts.participating import Participating
from valuation.engine.routing import refusals_of
from valuation.kernels.kinds import MOST_STATES, OUTPUTS
from valuation.kernels.states.layout import last_bands
from valuation.levels.fund.assets import BONDS, CASH
from valuation.levels.settings import Pool
from valuation.model import Model
from valuation.portfolio.products import Products
from valuation.portfolio.summary import BookSummary

ADD_INDEX = "Add [market.inflation], or price_index to outside scenarios."
LIKELY_COVER = (0.75, 2.0)  # a with-profit fund's assets, over its accounts and reserve


def _conflicts_of_pool(settings: RunFile, name: str, pool: Pool) -> Iterator[Conflict]:
    source = settings.market.source
    place = ("pools", name)
    members = [contract for contract in settings.contracts.values() if contract.in_pool == name]
    has_pensions = [isinstance(contract, Annuity) for contract in members]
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
    if pool.ladder and not source.rate_model and not source.decrements:
        text = f"its liabilities need each scenario's later curves, which it cannot take from {source.title}."
        yield place, f"{text} Use market.hull_white, or discount on today's curve."


def _conflicts_of_fund(settings: RunFile, name: str, pool: Pool) -> Iterator[Conflict]:
    source = settings.market.source
    place = ("pools", name)
    known = [BONDS, CASH, *source.fund_names]
    for held in pool.investment.target or ():
        if held not in known:
            yield (*place, "investment", "target"), f"{quoted(held)} is not a fund. {suggestion(held, known)}"
        elif known.count(held) > 1:
            text = f"{quoted(held)} is also one of the market's funds, so this could mean either. Rename that fund."
            yield (*place, "investment", "target"), text
    if not any(contract.in_pool == name for contract in settings.contracts.values()):
        yield place, f"no contract is in this pool. Set pool = {quoted(name)} in one, or remove it."
    if not settings.assets:
        yield place, f"its assets are rows of a file. Add [assets], with {quoted(name)} in their column pool."
    if not source.has_later_curves:
        yield place, f"it buys and sells bonds, but {source.title} give no later curves. Add their zero_rates."
    elif settings.market.rate is None and not settings.market.curve:
        yield place, "its bonds need today's curve. Add market.curve."


def conflicts_of_pools(settings: RunFile) -> Iterator[Conflict]:
    for label, contract in settings.contracts.items():
        if contract.in_pool and contract.in_pool not in settings.pools:
            hint = suggestion(contract.in_pool, settings.pools) if settings.pools else "Add it under [pools]."
            yield ("contracts", label, "pool"), f"{quoted(contract.in_pool)} is not a pool. {hint}"
        elif contract.in_pool and isinstance(contract, Participating) != bool(settings.pools[contract.in_pool].sharing):
            text = 'a pool with sharing holds contracts of the type "participating", and no other pool does. '
            yield ("contracts", label, "pool"), f"{text}Change the type or the pool."
        elif contract.in_pool and getattr(contract, "fund", None) not in (None, settings.pools[contract.in_pool].fund):
            yield ("contracts", label, "fund"), "its pool's fund holds the assets. Remove this key."
    for name, pool in settings.pools.items():
        yield from (_conflicts_of_fund if pool.sharing else _conflicts_of_pool)(settings, name, pool)


def conflicts_of_products(products: Products) -> Iterator[Conflict]:
    """Once their tables are read."""
    limits = ("states", products.state_names, MOST_STATES), ("outputs", products.output_names, len(OUTPUTS))
    for what, names, most in limits:
        if len(names) > most:
            yield (
                ("contracts",),
                f"their {what} have {len(names)} names, and a run can have {most}. Let some share one.",
            )
    for label, contract in products.with_states.items():
        bands = last_bands(products.tables[label])
        longest = max(contract.select_months(state, bands) for state in contract.all_states)
        for name in (name for name, months in bands.items() if months > longest):
            text = f"its table goes on to {bands[name]:g} months in a state, but the rule's states stop at {longest}."
            yield ("contracts", label, name), f"{text} Raise their months of select."


def conflicts_of_book(model: Model, summary: BookSummary) -> Iterator[Conflict]:
    """Once the policies are known."""
    try:
        model.source.check(model.backdrop)
    except ValueError as error:
        yield ("market",), str(error)
    for contract, (label, projector) in enumerate(zip(model.products.names, model.projectors, strict=True)):
        place = ("contracts", label)
        if (summary.contracts[label].follows_prices or projector.reads_prices) and not model.source.has_price_index:
            yield place, f"it follows prices, but the market has no price index. {ADD_INDEX}"
        if projector.reads_rates and not model.source.has_later_curves:
            yield place, "it reads rates, but the scenarios have no later curves. Add their zero_rates."
        yield from ((place, reason) for reason in refusals_of(model, contract))


def doubts_of_fund(name: str, holdings: FundHoldings, model: Model, summary: BookSummary) -> Iterator[str]:
    """Whether its assets, accounts and reserve can be those of one fund."""
    sharing = model.pools[name].sharing
    assert sharing
    members = (summary.contracts[label] for label, each in model.products.contracts.items() if each.in_pool == name)
    accounts = sum(totals.amounts.get("account", 0.0) for totals in members)
    reserve = sum(sharing.opening_reserve)
    held = holdings.market_value(np.ones(len(model.products.funds)))
    if not LIKELY_COVER[0] * (accounts + reserve) <= held <= LIKELY_COVER[1] * (accounts + reserve):
        yield (
            f"it holds assets of {held:,.0f}, for accounts of {accounts:,.0f} and a reserve of {reserve:,.0f}. "
            f"Write {quoted(name)} in the column pool of each of its assets, and of no other."
        )
    if 0 < reserve < min(1, 1e-4 * accounts):
        yield f"its reserve of {reserve:g} looks like a share of its accounts. Give the amount."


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
