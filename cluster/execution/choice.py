"""Where a run's tasks are to be done."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from cluster.execution.early_tasks import Cluster
from cluster.execution.forks import MOST_THREADS
from cluster.execution.threads import Threads
from cluster.graph.sizes import Resources
from cluster.inputs.loading import LoadedRunFile
from scenarios.base.faults import InputError, quoted
from scenarios.base.files import size_of
from valuation.kernels.gpu.availability import why_no_gpu

DEFAULT_MEMORY = 2 << 30
LEAST_MEMORY = 1 << 29
PATIENCE = 15.0  # seconds to wait for a scheduler, or for a worker while there is none
QUICK_BOOK = 1 << 29  # bytes of policies: about ten million
QUICK_RUN = 1 << 31  # those bytes times the markets: about 30,000 policies in a thousand


def _is_small(run_file: LoadedRunFile) -> bool:
    settings = run_file.settings
    markets = settings.grid.financial
    if not settings.market.source.is_random(True, markets):
        markets = 1
    size = sum(size_of(each.file) for each in settings.portfolio.files)
    return size <= QUICK_BOOK and size * markets <= QUICK_RUN


@dataclass(frozen=True)
class ClusterChoice:
    scheduler: str | None = None
    workers: int | None = None
    memory: str | None = None
    patience: float = PATIENCE
    gpu: bool = False

    def __post_init__(self) -> None:
        if self.scheduler and (self.workers or self.memory):
            raise InputError(
                "--workers and --memory size a local cluster, so they cannot go with --scheduler. Remove them."
            )
        if self.memory and self.bytes_each < LEAST_MEMORY:
            raise InputError(
                f"--memory: {quoted(self.memory)} is not a size of {format_bytes(LEAST_MEMORY)} or more. Write it "
                "as 2GiB."
            )
        if self.gpu and not self.scheduler and (reason := why_no_gpu()):
            raise InputError(f"--gpu: {reason}")

    @property
    def bytes_each(self) -> int:
        """0 if `memory` does not say."""
        try:
            return parse_bytes(self.memory or 0)
        except ValueError:
            return 0

    def threads_for(self, *run_files: LoadedRunFile) -> AbstractContextManager[Cluster] | None:
        """For runs so short that a cluster's start would be felt, and nobody would open its dashboard."""
        if self.scheduler or (self.workers or 0) > MOST_THREADS or not all(map(_is_small, run_files)):
            return None
        return Threads(Resources(self.workers or min(CPU_COUNT, MOST_THREADS), self.bytes_each or DEFAULT_MEMORY))
