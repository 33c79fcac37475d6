"""Make a random sample of a study's replicates afresh, from their seeds."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from countlab.archive.agreement import Agreement
from countlab.errors import InputError
from countlab.study.manifest import Manifest, Scenario
from countlab.study.plugins.functions import Workers
from countlab.study.replicates.batch_jobs import fit_attrs
from countlab.study.replicates.fitting import Fitter, SharedWork
from countlab.study.sources.source import open_source
from countlab.study.storage.summaries import SummaryCollector, write_summaries

_BATCH = 200


@dataclass
class Sample:
    """This says what was made afresh, and how it compared with what is stored."""

    agreement: Agreement = field(default_factory=Agreement)
    replicates: dict[str, int] = field(default_factory=dict)
    """This counts the replicates of each scenario."""
    versions: dict[str, str] = field(default_factory=dict)
    """These are the packages that the study's functions loaded here."""


class _Clock:
    """This shares out the time. It starts after the first replicate, which has to compile its code."""

    def __init__(self, seconds: float):
        self._seconds = seconds
        self._deadline: float | None = None

    @property
    def is_out(self) -> bool:
        return self._deadline is not None and time.monotonic() > self._deadline

    def within_share(self, replicates: Iterable[int], shares: int) -> Iterator[int]:
        """Yield one replicate, and more until one of so many `shares` of the remaining time is spent."""
        until = None
        for replicate in replicates:
            yield replicate
            now = time.monotonic()
            self._deadline = self._deadline or now + self._seconds
            until = until or now + (self._deadline - now) / shares
            if now >= until:
                return


def refit(study: Manifest, results: Path, scratch: Path, sample: Sample, most: float, seconds: float) -> None:
    """Add at `most` so many replicates of each scenario to the sample, as far as the `seconds` allow.

    The system's entropy chooses them, so an author cannot know which they will be.
    """
    rng = np.random.default_rng()
    scenarios = [study.scenarios[id_] for id_ in rng.permutation(list(study.scenarios))]
    clock = _Clock(seconds)
    tried: set[str] = set()
    with Workers() as workers:
        for position, scenario in enumerate(scenarios):
            if clock.is_out and scenario.fitted_methods.keys() <= tried:
                continue
            tried |= scenario.fitted_methods.keys()
            shuffled = rng.permutation(scenario.replicates)[: int(min(most, scenario.replicates))]
            chosen = clock.within_share(shuffled.tolist(), len(scenarios) - position)
            folder = scratch / str(position)
            made = _fit(scenario, Path(study.folder), chosen, folder, workers, sample)
            for method in scenario.fitted_methods.values():
                sample.agreement.add(
                    scenario, method, results / method.summaries, folder / method.summaries, made
                )
            sample.replicates[scenario.id] = len(made)
    sample.agreement.check_directions()


def _fit(
    scenario: Scenario, base: Path, chosen: Iterator[int], folder: Path, workers: Workers, sample: Sample
) -> list[int]:
    """Store the chosen replicates' fits in `folder`, numbered from 0, and return their real numbers."""
    source = open_source(scenario, base)
    fitters = [Fitter(scenario, method, base, workers) for method in scenario.fitted_methods.values()]
    made: list[int] = []
    while True:
        start, writers = len(made), [SummaryCollector(each.method.stored_levels) for each in fitters]
        for replicate in islice(chosen, _BATCH):
            data, values = source.draw(replicate)
            shared = SharedWork()
            for fitter, writer in zip(fitters, writers, strict=True):
                record = fitter.fit(replicate, data, values, shared)
                if record.reason.startswith("ModuleNotFoundError"):
                    raise InputError(
                        f"The method {fitter.method.name} cannot run here ({record.reason}). Install the "
                        "archive's requirements.txt."
                    )
                sample.versions |= record.outcome.versions
                writer.add(record)
            made.append(replicate)
        if len(made) == start:
            return made
        for fitter, writer in zip(fitters, writers, strict=True):
            summaries = writer.summaries(fitter.recorder.quantities)
            write_summaries(
                folder / fitter.method.summaries, range(start, len(made)), summaries, fit_attrs(fitter)
            )
