"""How a method lays out its tasks. The graph offers this, and knows no method."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from scenarios.base.settings import Floats
from valuation.engine.views import View
from valuation.engine.world import World
from valuation.model import Model

Ref = Any  # stands for a task's result. As an argument of a later task, it is replaced by that result.
Laid = TypeVar("Laid")


class SharedArray(Protocol):
    """An array in the store, which tasks write a chunk at a time."""

    def write(self, index: Any, values: Floats) -> None: ...

    def open(self) -> Any:
        """To read from, in slices."""


class Stages(Protocol):
    """The tasks of one set of assumptions: the base run's, or a stress's.

    With `keep`, a task's result must be arrays or numbers, and a run that resumes reads it back.
    """

    @property
    def model(self) -> Model:
        """For laying tasks out."""

    @property
    def shared_model(self) -> Ref:
        """For their arguments."""

    def in_view(self, view: View) -> "Stages": ...

    def data(self, value: Any) -> Ref:
        """Something large that many tasks need, so that it is sent once."""

    def add(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> Ref: ...

    def total(self, parts: Sequence[Ref], *, keep: bool = False) -> Ref:
        """Their sum, in a fixed order. None if there are no parts."""

    def by_block(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> dict[range, Ref]:
        """function(model, policies, *arguments) for each block of policies, by their positions."""

    def over_book(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> Ref:
        """The sum of those. None if no policy is in force."""

    def once(self, lay_out: Callable[..., Laid], *arguments: Hashable) -> Laid:
        """lay_out(stages, *arguments), for tasks that several valuations share."""

    def array(self, name: str, shape: Sequence[int], chunks: Sequence[int]) -> SharedArray: ...

    def row_blocks(self, world: World) -> list[range]: ...

    def scenarios(self, world: World) -> Ref:
        """As a lazy dataset."""

    def sample(self, world: World) -> Ref:
        """Its `Sample`, with the book's present values."""

    def model_in(self, world: World) -> Ref:
        """The one that it is valued with."""

    def cash(self, world: World) -> Ref:
        """The whole book's `BookSums.cash`."""

    def member_flows(self, world: World) -> Ref:
        """The `Pools`."""

    def under(self, stress: Any) -> "Stages":
        """The best estimate's stages under a `Stress` of a method's own."""

    def best_estimates(self, only_written: bool) -> Ref:
        """The `Share` of each segment, or of the whole book if it has none. It may leave out new business."""

    def estimate(self, estimator: Any) -> Ref:
        """Another estimator's `Estimate`."""


@dataclass(frozen=True)
class WithOwnModel(World):
    """A world that is not valued with the run's model, but with one that tasks must first find."""

    def own_model(self, stages: Stages) -> Ref:
        raise NotImplementedError
