"""A sweep's results as they come in: from its checkpoint, and then chunk by chunk."""

import contextlib
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from jaxvi._jax.progress import progress_bar, shows_progress
from jaxvi._jax.pytree import PyTree
from jaxvi._sweeps import hosts
from jaxvi._sweeps.agreement import first_difference
from jaxvi._sweeps.cases import digest
from jaxvi._sweeps.checkpoints import Folder
from jaxvi._sweeps.fingerprint import fingerprint
from jaxvi._sweeps.program import Program, Range
from jaxvi._sweeps.workers import unsolved


def _ranges(missing: np.ndarray, chunk: int) -> list[Range]:
    padded = np.concatenate([[False], missing, [False]])
    edges = (padded[1:] != padded[:-1]).nonzero()[0].tolist()
    gaps = zip(edges[::2], edges[1::2])
    return [(i, min(i + chunk, end)) for first, end in gaps for i in range(first, end, chunk)]


class Filling:
    """The results' buffers, which fill from a checkpoint and then from the program."""

    def __init__(self, program: Program, cases: PyTree, count: int, chunk: int) -> None:
        self.program, self.cases, self.chunk = program, cases, chunk
        self.buffers, self.held = program.buffers(count), np.zeros(count, bool)
        self.folder: Folder | None = None

    def _keep(self, start: int, stop: int, leaves: list[np.ndarray], places: Any = None) -> None:
        for place, leaf in zip(places or range(len(self.buffers)), leaves):
            self.buffers[place][start:stop] = leaf
        self.held[start:stop] = True

    def _rows(self, start: int, stop: int) -> list[np.ndarray]:
        return [buffer[start:stop] for buffer in self.buffers]

    def _failures(self, start: int, stop: int) -> np.ndarray | None:
        failed = unsolved(self.program.structure.unflatten(self._rows(start, stop)))
        return None if failed is None else np.sum(failed & self.held[start:stop])

    def _computed(
        self, jobs: list[Range], take: Callable[..., None]
    ) -> Generator[Range, None, None]:
        """Once one chunk needs the fall-backs, they are compiled for it and for the rest."""
        postponed: list[Range] = []

        def begin(job: Range) -> Callable[[], None]:
            pending = None if postponed else run(*job)
            return lambda: end(job, pending and pending())

        def end(job: Range, leaves: list[np.ndarray] | None) -> None:
            if leaves is None:
                postponed.append(job)
            else:
                take(*job, leaves)

        if jobs:
            run = self.program.runner(self.cases, self.chunk)
            with contextlib.closing(self.program.run_all(begin, jobs, self.chunk)) as done:
                yield from (job for job in done if job not in postponed)
        if rest := sorted(postponed):
            postponed.clear()
            run = self.program.in_full.runner(self.cases, self.chunk)
            yield from self.program.in_full.run_all(begin, rest, self.chunk)

    def resume(self, checkpoint: Any, progress: bool | None) -> None:
        """Compute again what this very function may not have written, and refuse any difference."""
        program, count = self.program, len(self.held)
        given = digest(self.cases), program.structure, self.buffers, count
        self.folder = folder = Folder.for_sweep(checkpoint, *given, fingerprint(program.closed))
        for stored in folder.chunks():
            self._keep(*stored, folder.kept)
        is_doubted = np.zeros(count, bool)
        for start, stop in folder.doubted:
            is_doubted[start:stop] = True

        def compare(start: int, stop: int, again: list[np.ndarray]) -> None:
            case = first_difference(program.structure, self._rows(start, stop), again)
            if case is not None:
                raise folder.refusal(
                    f"another computation (case {start + case} now has another result)"
                )

        if jobs := _ranges(is_doubted, self.chunk):
            options = dict(total=int(is_doubted.sum()), unit="case", desc="checking stored cases")
            with (
                progress_bar(progress, **options) as bar,
                contextlib.closing(self._computed(jobs, compare)) as done,
            ):
                for start, stop in done:
                    if bar is not None:
                        bar.update(stop - start)

    def finish(self, progress: bool | None) -> None:
        held, folder = self.held, self.folder
        if folder is not None:
            with hosts.together():
                folder.tidy()
        jobs = _ranges(hosts.owners(held) < 0, self.chunk)[
            jax.process_index() :: jax.process_count()
        ]

        def store(start: int, stop: int, leaves: list[np.ndarray]) -> None:
            if folder is not None:
                folder.write(start, stop, leaves)
            self._keep(start, stop, leaves)

        with hosts.together(), contextlib.ExitStack() as stack:
            if folder is not None:
                folder.begin()
                folder.note_agreement()
            bar, failed = None, None
            if shows_progress(progress) and jax.process_index() == 0:
                total = int(held.sum()) + sum(stop - start for start, stop in jobs)
                options = dict(total=total, initial=int(held.sum()), unit="case", desc="sweep")
                bar = stack.enter_context(progress_bar(progress, **options))
                failed = self._failures(0, len(held))
            for start, stop in stack.enter_context(contextlib.closing(self._computed(jobs, store))):
                if failed is not None and bar is not None:
                    failed = failed + self._failures(start, stop)
                    bar.set_postfix(unsolved=int(failed), refresh=False)
                if bar is not None:
                    bar.update(stop - start)
        owners = hosts.owners(held)
        if (owners < 0).any():
            raise RuntimeError(
                f"No process computed case {owners.argmin()}, so the sweep has no result."
            )
        hosts.share(self.buffers, owners)
