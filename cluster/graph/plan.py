"""Which passes a run makes over its book, and in which blocks. The figures do not depend on the cut."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from cluster.graph.sizes import Resources, mortality_factors, policies_in_task, rounded_up, rows_in_task
from cluster.inputs.checks import Inputs
from cluster.storage.book_store import PARTITION, Partition
from scenarios.sampling.groups import GROUPS
from valuation.engine.market_first import MarketFirst
from valuation.engine.views import OWN, View
from valuation.engine.world import World
from valuation.estimates.estimator import Estimator, Mean, OnMatrix, in_view, without_view
from valuation.estimates.formula import PRICING_MEAN, estimators_of
from valuation.kernels.tiles import TILE
from valuation.stresses.stressed import Stressed

Contracts = frozenset[int] | None  # by their positions; None for all


@dataclass(frozen=True)
class WorldPlan:
    estimators: list[OnMatrix]
    is_one_pass: bool  # its weights are known beforehand, so the first pass values policies too
    mortality_factors: tuple[float, ...]  # of the stresses that need no projection of their own here


@dataclass(frozen=True)
class Plan:
    worlds: dict[World, WorldPlan]
    other_estimators: list[Estimator]  # which need no matrix
    row_blocks: dict[World, list[range]]  # for the worlds of its views too
    partitions: dict[Partition, list[range]]  # each with its blocks of positions in the sorted book
    contract_sets: list[Contracts]  # those that the same stresses touch are summed apart
    rediscounting: list[Stressed]  # those under which the first pass discounts some contracts' payments again
    round_ends: dict[World, tuple[int, ...]]  # the rows after each round so far, where a tolerance may add to them
    views: dict[View, "Plan"]  # the others that some valuation takes

    @property
    def estimators(self) -> list[Estimator]:
        return [
            *(estimator for world in self.worlds.values() for estimator in world.estimators),
            *self.other_estimators,
            *(in_view(each, view) for view, plan in self.views.items() for each in plan.estimators),
        ]

    @property
    def policy_blocks(self) -> list[range]:
        return [positions for blocks in self.partitions.values() for positions in blocks]

    def rounds(self, world: World) -> list[list[range]]:
        """The blocks of rows that each one adds."""
        blocks = self.row_blocks[world]
        edges = (0, *self.round_ends.get(world, [blocks[-1].stop]))
        return [[rows for rows in blocks if start <= rows.start < stop] for start, stop in pairwise(edges)]

    def for_stress(self, stressed: Stressed) -> "Plan":
        """With the estimators whose shares it needs, if any."""
        wanted = estimators_of(stressed.formulas.values()) if stressed.needs_policies else []
        # Those with passes of their own build on the segments' means.
        needs_means = any(not each.has_policy_shares and each.has_own_passes for each in wanted)

        def narrowed(plan: Plan, view: View) -> Plan:
            def is_wanted(estimator: Estimator) -> bool:
                return in_view(estimator, view) in wanted or (needs_means and estimator == PRICING_MEAN)

            worlds = {}
            for world, planned in plan.worlds.items():
                listed = list(filter(is_wanted, planned.estimators))
                is_one_pass = len(listed) == 1 and isinstance(listed[0], Mean) and not stressed.model.pools
                worlds[world] = replace(planned, estimators=listed, is_one_pass=is_one_pass)
            return replace(plan, worlds=worlds, other_estimators=list(filter(is_wanted, plan.other_estimators)))

        return replace(narrowed(self, OWN), views={view: narrowed(plan, view) for view, plan in self.views.items()})


def _contract_sets(inputs: Inputs) -> list[Contracts]:
    by_stresses = defaultdict(set)
    for contract, totals in enumerate(inputs.summary.contracts.values()):
        if totals.policies:
            stresses = inputs.stresses.values()
            touched = tuple((contract in each.contracts, contract in each.rediscounted) for each in stresses)
            by_stresses[touched].add(contract)
    return [frozenset(contracts) for contracts in by_stresses.values()] if len(by_stresses) > 1 else [None]


def _in_equal_pieces(span: range, most: int, multiple: int = 1) -> list[range]:
    """The fewest that are no longer than `most`."""
    if not span:
        return []
    size = rounded_up(len(span) / math.ceil(len(span) / most), multiple)
    return [span[first : first + size] for first in range(0, len(span), size)]


def _by_world(estimators: Iterable[Estimator]) -> dict[World, list[OnMatrix]]:
    """Each world that is needed, with the estimators whose weights are applied in it."""
    found: dict[World, list[OnMatrix]] = defaultdict(list)
    for estimator in estimators:
        if world := estimator.world_needed:
            found[world] += [estimator] if isinstance(estimator, OnMatrix) else []
    return found


def _world_plans(inputs: Inputs, estimators: Sequence[Estimator], *, waits_for_others: bool) -> dict[World, WorldPlan]:
    # In a large book, sums by policy would pile up while they waited for other figures.
    would_pile_up = inputs.summary.projected > PARTITION and waits_for_others
    return {
        world: WorldPlan(
            estimators=listed,
            is_one_pass=len(listed) == 1 and isinstance(listed[0], Mean) and not (would_pile_up or inputs.model.pools),
            mortality_factors=mortality_factors(inputs.stresses.values(), world),
        )
        for world, listed in _by_world(estimators).items()
    }


def _dividing(rows: int, most: int) -> int:
    """The largest block, in whole rounds of groups, of which so many rows are a multiple."""
    return max(size for size in range(GROUPS, max(most, GROUPS) + 1, GROUPS) if rows % size == 0)


def _row_blocks(rows: range, most: int, first_round: int | None) -> list[range]:
    """Where rounds add to each other, each ends with a block."""
    if first_round:
        length = _dividing(first_round, most)
        return [rows[at : at + length] for at in rows[::length]]
    return _in_equal_pieces(rows, most, GROUPS if most % TILE else TILE)


def _by_view(inputs: Inputs) -> dict[View, list[Estimator]]:
    """Every result has the pricing world's matrix and cash flows, and other estimators may ask for its mean."""
    found: dict[View, list[Estimator]] = {OWN: [PRICING_MEAN]}
    for estimator, view in map(without_view, estimators_of(inputs.formulas.values())):
        if estimator not in found.setdefault(view, [PRICING_MEAN]):
            found[view].append(estimator)
    return found


def make_plan(
    inputs: Inputs, partitions: Sequence[Partition], resources: Resources, rounds: Sequence[int] = ()
) -> Plan:
    """`rounds` are the financial scenarios of this round and of those that it adds to, if any may be added to."""
    by_view = _by_view(inputs)
    every = [estimator for estimators in by_view.values() for estimator in estimators]

    # Rounds that add to each other are all cut as the first was.
    first = replace(inputs, model=replace(inputs.model, financial=rounds[0])) if rounds else inputs
    size = policies_in_task(first, len(every), resources)
    blocks = {partition: _in_equal_pieces(partition.positions, size) for partition in partitions}
    block_count = max(sum(map(len, blocks.values())), 1)

    row_blocks: dict[World, list[range]] = {}
    round_ends: dict[World, tuple[int, ...]] = {}
    for world, listed in _by_world(dict.fromkeys(every)).items():
        grows = bool(rounds) and isinstance(world, MarketFirst)
        most = rows_in_task(first if grows else inputs, world, max(len(listed), 1), resources, block_count)
        row_blocks[world] = _row_blocks(range(world.rows(inputs.model)), most, rounds[0] if grows else None)
        if grows:
            round_ends[world] = tuple(rounds)

    rediscounting = [stressed for stressed in inputs.stresses.values() if stressed.rediscounted]
    waits_for_others = any(each.has_policy_shares and not isinstance(each, Mean) for each in every)

    def plan_for(estimators: list[Estimator], views: dict[View, Plan]) -> Plan:
        return Plan(
            worlds=_world_plans(inputs, estimators, waits_for_others=waits_for_others),
            other_estimators=[each for each in estimators if not isinstance(each, OnMatrix)],
            row_blocks=row_blocks,
            partitions=blocks,
            contract_sets=_contract_sets(inputs),
            rediscounting=rediscounting,
            round_ends=round_ends,
            views=views,
        )

    return plan_for(by_view.pop(OWN), {view: plan_for(estimators, {}) for view, estimators in by_view.items()})
