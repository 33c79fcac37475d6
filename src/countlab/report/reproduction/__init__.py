"""This page sets the published analyses beside ours. It alone in `report` names our models."""

from pathlib import Path

from countlab.report import words
from countlab.report.folder import Folder
from countlab.report.page import Finding, Section
from countlab.report.reproduction import brost, tutorials
from countlab.report.sections import published
from countlab.report.view import StudyView
from countlab.study.results import load_study

_LEAD = (
    "Five simulation studies, the five write-ups behind countlab's first models and the BUGS example Epil, "
    "run again at their published settings."
)
SIMULATIONS = (
    "szoecs",
    "szoecs_bootstrap",
    "qiu",
    "campbell",
    "campbell_selection",
    "zeileis",
    "zeileis_truncated",
    "kosmidis",
)


def write(results_root: Path, report_dir: Path) -> None:
    """Write the page, from the results of the studies that `make reproduce` runs."""

    def study(name: str) -> StudyView:
        return StudyView(load_study(results_root / name))

    folder = Folder(report_dir)
    nested = study("brost_zip_nested")
    parts = [
        *(_simulation(study(name), folder) for name in SIMULATIONS),
        tutorials.fish(study("fish"), folder),
        tutorials.notebook(study("iwls_notebook"), folder),
        tutorials.epil(study("epil"), folder),
        brost.simulation(study("brost_ztp"), folder),
        brost.simulation(study("brost_ztnb"), folder),
        brost.simulation(nested, folder),
        brost.sign_error(nested, folder),
    ]
    findings = [block for part in parts for block in part.blocks if isinstance(block, Finding)]
    details = [Section(part.title, [b for b in part.blocks if not isinstance(b, Finding)]) for part in parts]
    sections = [Section("Findings", [*findings, published.RULE]), *details]
    folder.finish("reproduction", "The published analyses, reproduced", _LEAD, sections)


def _simulation(view: StudyView, folder: Folder) -> Section:
    with words.using(view.study.labels):
        findings, section = published.simulation_tables(view, folder, view.results.name)
    return Section(view.title, [*findings, *section.blocks])
