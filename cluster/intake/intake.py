"""Hands out the reading of a book, and puts what comes back in the order of its rows."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, count

import numpy as np

from cluster.execution.checkpoints import Checkpoints
from cluster.execution.early_tasks import Cluster, EarlyTask, EarlyTasks
from cluster.execution.provenance import Identity
from cluster.intake import tasks
from cluster.intake.staging import StagedBatch, StagingArea, holding
from cluster.intake.tasks import Checked, Source, Target
from cluster.storage.book_store import BookArrays, Partition
from cluster.storage.workspace import Attempt
from scenarios.tables import text
from valuation.portfolio.checking import Extract
from valuation.portfolio.reader import BookReader

EXTRACTS_IN_BUCKET = 16  # so a bucket holds some millions of hashes


class Intake:
    def __init__(self, cluster: Cluster, attempt: Attempt, identity: Identity, *, is_stored: bool) -> None:
        """A book that `is_stored` is read again only for its totals and warnings."""
        self.cluster, self.attempt, self.identity, self.is_stored = cluster, attempt, identity, is_stored
        self._names = map(str, count())
        self._taken: dict[str, Extract] = {}  # by its name in the staging area
        self._batches: list[StagedBatch] = []

    def read(self, reader: BookReader) -> None:
        """As `BookReader.read` does, with the same messages."""
        self.reader, files = reader, reader.book.files
        stamps = [self.identity.stamps[file.table.path] for file in files]
        by_file = [self._cut(position) for position in range(len(files))]
        extracts = sum(map(len, by_file))
        is_small = extracts == len(files) and sum(stamp.size for stamp in stamps) <= text.BLOCK
        self.early_tasks = EarlyTasks(self.attempt, None if is_small else self.cluster)
        self.source = Source(
            book=reader.book,
            stamps=stamps,
            staging=StagingArea(None if is_small else Checkpoints(self.attempt.staging)),
            buckets=0 if self.is_stored else math.ceil(extracts / EXTRACTS_IN_BUCKET),
            keeps_policies=not (self.is_stored or reader.findings.faults),
        )
        by_file = self._numbered(by_file)
        checked = self._check([extract for of_file in by_file for extract in of_file])
        for of_file in by_file:
            self._take(of_file, [next(checked) for _ in of_file])
        self._find_duplicates()
        reader.review()

    def _cut(self, position: int) -> list[Extract]:
        """Every piece starts with the conventions that the file's first rows show."""
        file = self.reader.book.files[position]
        if len(pieces := file.table.pieces()) < 2:
            return [Extract(position)]
        conventions = file.opening_conventions()
        return [Extract(position, piece, conventions) for piece in pieces]

    def _numbered(self, by_file: list[list[Extract]]) -> list[list[Extract]]:
        """With each piece's first row. A text file whose rows cannot be counted is read whole."""
        uncounted = [each for of_file in by_file for each in of_file if each.piece and not each.piece.first_row]
        counted = self.early_tasks.run(self.source, [(tasks.count_rows, each) for each in uncounted])
        rows = dict(zip(uncounted, counted, strict=True))

        def numbered(extracts: list[Extract]) -> list[Extract]:
            if extracts[0] not in rows:
                return extracts
            sizes = []
            for extract in extracts:
                # Here too if no worker could, so that the pieces do not depend on who sees the file.
                if not (size := rows[extract] or tasks.count_rows(self.source, extract)):
                    return [Extract(extract.file)]
                sizes.append(size)
            return [each.from_row(first) for each, first in zip(extracts, accumulate(sizes, initial=1), strict=False)]

        return list(map(numbered, by_file))

    def _check(self, extracts: Sequence[Extract]) -> Iterator[tuple[str, Checked]]:
        """Each with its name in the staging area. The client reads what workers cannot see, and workbooks."""
        named = {next(self._names): extract for extract in extracts}
        sent = [name for name, each in named.items() if not self.reader.book.files[each.file].table.is_workbook]
        answers = self.early_tasks.run(self.source, [(tasks.check_policies, named[name], name) for name in sent])
        found = dict(zip(sent, answers, strict=True))
        for name, extract in named.items():
            yield name, found.pop(name, None) or tasks.check_here(self.source, extract, name)

    def _take(self, extracts: list[Extract], found: list[tuple[str, Checked]]) -> None:
        """Those of one file. If one settles a convention, such as the order of dates, the later ones are read again."""
        for position, (extract, (name, checked)) in enumerate(zip(extracts, found, strict=True)):
            first = self.reader.summary.rows
            segments = self.reader.absorb(checked.tally)
            self._taken[name] = extract
            for batch, size in checked.batches.items():
                self._batches.append(StagedBatch(batch, range(first, first + size), segments))
                first += size
            if checked.is_cut_short:
                return
            if checked.conventions != extract.conventions:
                later = [each._replace(conventions=checked.conventions) for each in extracts[position + 1 :]]
                self._take(later, list(self._check(later)))
                return

    def _find_duplicates(self) -> None:
        """The client reads again only the extracts that hold any, to name their rows."""
        early_tasks = [(tasks.find_duplicates, list(self._taken), bucket) for bucket in range(self.source.buckets)]
        found = self.early_tasks.run(self.source.staging, early_tasks)
        if holders := {name for _, names in found for name in names}:
            suspects = np.sort(np.concatenate([hashes for hashes, _ in found]))
            self.reader.report_duplicates(suspects, [each for name, each in self._taken.items() if name in holders])

    def store(self) -> list[Partition]:
        """Once all is found sound. The workers hash the large inputs meanwhile."""
        book, tally = self.reader.book, self.reader.tally
        arrays = BookArrays(self.attempt.result, book.products, book.per_year, tally.summary.rows, tally.own_columns)
        arrays.create()
        shares = arrays.shares(self.cluster.resources().threads)
        sorting = [(tasks.sort_policies, rows, holding(rows, self._batches), share) for rows, share in shares]
        labelling = [(tasks.write_labels, rows, holding(rows, self._batches)) for rows in arrays.spans_of_labels()]
        hashing: list[EarlyTask] = self.identity.hashing()
        found = self.early_tasks.run(Target(self.source.staging, arrays), [*hashing, *sorting, *labelling])
        self.identity.learn(found[: len(hashing)])
        self.early_tasks.run(self.source.staging, [(StagingArea.clear,)])
        partitions = found[len(hashing) :][: len(sorting)]
        return list(dict.fromkeys(partitions))
