"""A study's page: which sections it has, and in what order."""

from pathlib import Path

from countlab.report.findings.fits import status_finding, targets_finding
from countlab.report.folder import Folder
from countlab.report.numbers import counted
from countlab.report.page import Block, Finding, Section
from countlab.report.sections import ademp, calibration, convergence, data, methods, published, recovery
from countlab.report.subject import Subject
from countlab.study.results import load_study


def write(results_dir: Path, report_dir: Path) -> None:
    subject, folder = Subject(load_study(results_dir)), Folder(report_dir)
    kind = subject.study.kind
    own, sections = {"recovery": _recovery, "calibration": _calibration, "data": _data}[kind](subject, folder)
    compared = [published.compare(subject, source) for source in subject.study.published]
    findings: list[Block] = [
        *(each.finding for each in compared),
        *own,
        status_finding(subject.fits),
        *_targets(subject),
        *methods.findings(subject),
    ]
    if compared:
        tables = [folder.table(f"published_{k}", each.table) for k, each in enumerate(compared, 1)]
        sections.insert(0, Section("Beside the published figures", [published.RULE, *tables]))
    sections = [Section("Findings", findings), *sections, ademp.design(subject, folder)]
    single = kind == "recovery" and subject.replicates.max() == 1
    folder.finish("single" if single else kind, subject.title, _lead(subject), sections)


def _recovery(subject: Subject, folder: Folder) -> tuple[list[Block], list[Section]]:
    sizes = recovery.sample_size(subject, folder)
    return [*recovery.findings(subject), *sizes.blocks[:1]], [
        recovery.performance(subject, folder),
        Section(sizes.title, sizes.blocks[1:]),
        recovery.estimates(subject, folder),
        methods.comparisons(subject, folder),
        convergence.convergence(subject, folder),
        recovery.tables(subject, folder),
    ]


def _calibration(subject: Subject, folder: Folder) -> tuple[list[Block], list[Section]]:
    return [*calibration.findings(subject)], [
        calibration.ranks(subject, folder),
        recovery.estimates(subject, folder),
        convergence.convergence(subject, folder),
        recovery.tables(subject, folder),
    ]


def _data(subject: Subject, folder: Folder) -> tuple[list[Block], list[Section]]:
    return [*data.findings(subject)], [
        data.observed(subject, folder),
        data.posterior(subject, folder),
        Section("Failures and warnings", convergence.messages(subject, folder)),
    ]


def _targets(subject: Subject) -> list[Finding]:
    targets = subject.results.targets
    return [targets_finding(targets, subject.scenarios, subject.replicates)] if len(targets) else []


def _lead(subject: Subject) -> str:
    methods = counted(len(subject.methods), "method")
    if subject.study.kind == "data":
        return f"{subject.results.name}: observed counts, fitted as {subject.model.name} with {methods}."
    return (
        f"{subject.results.name}: {counted(subject.replicates.sum(), 'data set')} from {subject.model.name} "
        f"in {counted(len(subject.scenarios), 'scenario')}, each fitted with {methods}."
    )
