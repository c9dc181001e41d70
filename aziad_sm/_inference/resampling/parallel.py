"""Seeds, chunks, workers and progress bars for the long computations."""

from __future__ import annotations

import itertools
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from tqdm.auto import tqdm

from ..._checks import generator

_CELLS = 600_000  # numbers in one chunk of resamples, which bounds the memory
_LARGEST_CHUNK = 250


@dataclass(frozen=True)
class Seed:
    """A node in a tree of random streams, so that no stream depends on who computes it."""

    entropy: tuple[int, ...]
    path: tuple[int, ...] = ()

    @classmethod
    def from_rng(cls, rng: Any) -> Seed:
        return cls(tuple(generator(rng).integers(2**32, size=4).tolist()))

    def child(self, key: int | str) -> Seed:
        number = zlib.crc32(key.encode()) if isinstance(key, str) else key
        return Seed(self.entropy, (*self.path, number))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=self.path))

    def chunks(self, total: int, largest: int) -> list[tuple[int, Seed]]:
        """The sizes and seeds of nearly equal chunks. They never depend on the workers."""
        count = -(-total // largest)
        return [((total + i) // count, self.child(i)) for i in range(count)]


def largest_chunk(cells: float) -> int:
    """How many resamples of so many numbers each can be refitted at once."""
    return int(np.clip(_CELLS // cells, 1, _LARGEST_CHUNK))


@dataclass(frozen=True)
class Workers:
    """Runs tasks through joblib. ``n_jobs=None`` stays in this process whatever the backend.

    With ``progress=None`` a bar appears once a run has taken two seconds.
    """

    n_jobs: int | None = None
    progress: bool | None = False

    def map_chunks(
        self, work: Callable[[int, Seed], Any], total: int, largest: int, seed: Seed, label: str
    ) -> list[Any]:
        """``work(size, seed)`` for each chunk of ``total`` resamples."""
        chunks = seed.chunks(total, largest)
        return list(self.map(work, chunks, len(chunks), label))

    def map(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], total: int, label: str
    ) -> Iterator[Any]:
        results: Any
        if self.n_jobs is None:
            results = (function(*task) for task in tasks)
        else:
            results = _in_parallel((joblib.delayed(function)(*task) for task in tasks), self.n_jobs)
        if self.progress is False:
            return results
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        delay = 0 if self.progress else 2
        interval = 0.2 if interactive else 10
        return iter(tqdm(results, label, total, delay=delay, mininterval=interval))


def _in_parallel(calls: Iterator[Any], n_jobs: int) -> Iterator[Any]:
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream, such as multiprocessing, works in batches
        with joblib.Parallel(n_jobs=n_jobs) as parallel:
            while batch := list(itertools.islice(calls, 16 * joblib.effective_n_jobs(n_jobs))):
                yield from parallel(batch)
    else:
        yield from parallel(calls)
