"""What a worker does to take in a book. The client does the same for a small one, or one that workers cannot see."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cluster.inputs.stamps import Stamp
from cluster.intake.staging import StagedBatch, StagingArea
from cluster.storage.book_store import BookArrays, Partition, labels_of
from scenarios.base.settings import Array
from scenarios.tables.batch import Conventions
from valuation.portfolio.book import CODES, KEY, NOT_PROJECTED, ROW, Book, projection_order
from valuation.portfolio.checking import Extract, OpenBook, Reading
from valuation.portfolio.identifiers import repeated_hashes
from valuation.portfolio.segments import SEGMENT
from valuation.portfolio.tally import Tally


@dataclass(frozen=True)
class Source:
    book: OpenBook
    stamps: list[Stamp]  # by file
    staging: StagingArea
    buckets: int  # among which identifiers are dealt by their hashes; 0 if they are known to be distinct
    keeps_policies: bool


class Checked(NamedTuple):
    """One extract."""

    tally: Tally
    batches: dict[str, int]  # each one's name in the staging area, and its policies
    conventions: Conventions  # at its end
    is_cut_short: bool


def count_rows(source: Source, extract: Extract) -> int | None:
    """None if the file is not seen from here, or cannot be cut."""
    return source.stamps[extract.file].if_seen(source.book.files[extract.file].table.count_rows, extract.piece)


def check_here(source: Source, extract: Extract, name: str) -> Checked:
    reading = Reading(source.book, extract)
    batches = dict[str, int]()
    keys = [np.zeros(0, np.int64)]
    for part in reading.parts():
        keys.append(part.book.codes[:, KEY].copy())
        if source.keeps_policies and not reading.tally.findings.faults:
            batch = f"{name}-{len(batches)}"
            batches[batch] = len(part.book)
            source.staging.put_batch(batch, part.book, labels_of(part))
    hashes = np.concatenate(keys)
    for bucket in range(source.buckets):
        source.staging.put(f"{name}.keys{bucket}", hashes[hashes % source.buckets == bucket])
    return Checked(reading.tally, batches, reading.conventions, reading.is_cut_short)


def check_policies(source: Source, extract: Extract, name: str) -> Checked | None:
    """None if the file is not seen from here."""
    return source.stamps[extract.file].if_seen(check_here, source, extract, name)


def find_duplicates(staging: StagingArea, names: Sequence[str], bucket: int) -> tuple[Array, list[str]]:
    """The hashes that repeat, and the extracts that hold any."""
    keys = {name: staging.take(f"{name}.keys{bucket}") for name in names}
    suspects = repeated_hashes(list(keys.values()))
    return suspects, [name for name in names if len(suspects) and np.isin(keys[name], suspects).any()]


class Target(NamedTuple):
    staging: StagingArea
    arrays: BookArrays


def write_labels(target: Target, rows: range, batches: Sequence[StagedBatch]) -> None:
    target.arrays.write_labels(rows.start, target.staging.labels(rows, batches))


def _gathered(target: Target, rows: range, batches: Sequence[StagedBatch], positions: Array, share: range) -> Book:
    """The policies whose `positions` lie in the share, with the whole book's numbers for rows and segments."""
    figures = target.arrays.products.figures
    book = Book(np.empty((len(share), len(CODES)), np.int64), np.empty((len(share), len(figures))))
    for batch in batches:
        part = target.staging.book(rows, batch)
        first = max(batch.rows.start, rows.start)
        places = positions[first - rows.start :][: len(part)] - share.start
        chosen = np.flatnonzero((places >= 0) & (places < len(share)))
        part = part if len(chosen) == len(part) else part[chosen]
        part.codes[:, ROW] = first + chosen
        if SEGMENT in figures:
            numbers = part.figures[:, figures.index(SEGMENT)]
            numbers[:] = batch.segments[numbers.astype(int)]
        book.put(places[chosen], part)
    return book


def sort_policies(target: Target, rows: range, batches: Sequence[StagedBatch], share: range) -> Partition:
    """Finds the order of a partition, which is quick, and writes a share of it. It has the same span in both orders."""
    cohorts, terms, keys = target.staging.sort_keys(rows, batches)
    positions = np.empty(len(rows), np.int64)
    positions[projection_order(cohorts, terms, keys)] = np.arange(rows.start, rows.stop)
    target.arrays.write_positions(share.start, positions[share.start - rows.start : share.stop - rows.start])
    target.arrays.write_sorted(share.start, _gathered(target, rows, batches, positions, share))
    return Partition(rows, rows[: np.count_nonzero(cohorts != NOT_PROJECTED)])
