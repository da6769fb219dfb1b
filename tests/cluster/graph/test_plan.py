import pytest

from cluster.graph.plan import make_plan
from cluster.graph.sizes import Resources
from cluster.storage.book_store import PARTITION, Partition
from tests.projects import mixed_book

SECONDS_FOR_BLOCK = 0.01  # the scheduler's, for the few tasks of a block of policies
CELLS_A_SECOND = 1e9  # a worker's


@pytest.mark.parametrize("threads", [2, 16, 256])
def test_the_scheduler_keeps_up_and_every_thread_has_work(project, threads):
    """For a hundred million policies of 120 steps, in 256 scenarios."""
    policies = "policy,contract,age,term,account,sex\n1,savings,40,10,100,M\n"
    tables = mixed_book(0)[1] | {"valuations": {"best": {"method": "best_estimate"}}}
    inputs = project.check(policies, grid={"financial": 256, "actuarial": 256}, **tables)
    totals, spans = inputs.summary.contracts["savings"], [range(k * PARTITION, (k + 1) * PARTITION) for k in range(96)]
    totals.policies, totals.steps = 96 * PARTITION, 96 * PARTITION * 120
    blocks = make_plan(inputs, [Partition(rows, rows) for rows in spans], Resources(threads, 2 << 30)).policy_blocks
    assert len(blocks) >= 3 * threads
    assert len(blocks) * SECONDS_FOR_BLOCK < 1.05 * totals.steps * 256 / CELLS_A_SECOND / threads
