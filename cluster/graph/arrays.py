"""The arrays that workers fill, with a chunk for each task. They are declared as the graph is built, and made after."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cluster.storage.groups import scenarios_group
from cluster.storage.store import Store
from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from valuation.engine.world import World
from valuation.model import Model


@dataclass(frozen=True)
class StoredArray:
    store: Store
    name: str

    def write(self, index: Any, values: Floats) -> None:
        self.store.array(self.name)[index] = values

    def open(self) -> Any:
        return self.store.read(self.name)


@dataclass
class Arrays:
    """Those of one set of assumptions."""

    store: Store
    model: Model
    worlds: list[World] = field(default_factory=list)  # whose scenarios are among them
    _declared: dict[str, tuple[Sequence[int], Sequence[int] | None]] = field(default_factory=dict)

    def declare(self, name: str, shape: Sequence[int], chunks: Sequence[int] | None = None) -> StoredArray:
        self._declared[name] = shape, chunks
        return StoredArray(self.store, name)

    def declare_scenarios(self, world: World, market_blocks: Sequence[range]) -> None:
        model = self.model
        group = scenarios_group(world)
        self.worlds.append(world)
        for name, sizes in world.market_shapes(model).items():
            self.declare(f"{group}/{name}", [*sizes, market_blocks[-1].stop], [*sizes, len(market_blocks[0])])
        if world.has_controls(model):
            self.declare(f"{group}/control_weight", [2, model.financial])
        if model.has_random_trend:
            for name, sizes in world.mortality_shapes(model).items():
                self.declare(f"{group}/{name}", [*sizes, model.actuarial])

    def create(self) -> None:
        for name, (shape, chunks) in self._declared.items():
            self.store.create(name, shape, chunks)
        coordinates = dataset(time=self.model.timeline.times, fund=np.array(self.model.products.funds, object))
        for world in self.worlds:
            self.store.write(coordinates, scenarios_group(world))
