"""The tables, the report and the index follow the fits. Each is fresh while its basis is the same."""

import json
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path

from countlab.io.netcdf import check_format
from countlab.io.ownership import is_our_page
from countlab.runner.outputs import Outputs, Owner
from countlab.runner.plans import StudyFile, read_origin
from countlab.runner.rounds import basis_of, may_grow, recorded_rounds
from countlab.study.identity import digest, later_fingerprints
from countlab.study.manifest import PROVENANCE_FILE, SETTINGS_FILE, Manifest, due_tables, plan_path, read_plan
from countlab.study.plugins.watching import hash_of

PAGE = "index.html"
STANDALONE_PAGE = "standalone.html"


def tables_in(results: Path) -> Outputs:
    """Return a study's tables. Its provenance lists them too, for a copy that left out hidden files."""
    known: list[str] = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        study = Manifest.from_json((results / SETTINGS_FILE).read_text(encoding="utf-8"))
        known = table_files(study, results)
        if study.format_version == 1:  # It has no such list, and its settings do not foretell these two.
            known += ["performance_common.csv", "prior_pull.csv"]
    return Outputs(results, SETTINGS_FILE, frozenset(known))


def table_files(study: Manifest, results: Path) -> list[str]:
    return [SETTINGS_FILE, PROVENANCE_FILE, *(f"{name}.csv" for name in due_tables(study, results))]


def report_in(folder: Path) -> Outputs:
    return Outputs(folder, PAGE)


def index_in(reports: Path) -> Outputs:
    return Outputs(reports, PAGE, frozenset([PAGE] if is_our_page(reports / PAGE) else []))


def report_basis(tables_basis: str) -> str:
    return digest(tables_basis, later_fingerprints()["report"])


def index_basis(reports: Path) -> str:
    pages = [(page.parent.name, hash_of(page)) for page in sorted(reports.glob(f"*/{PAGE}"))]
    return digest(pages, later_fingerprints()["report"])


def is_measured(study: Manifest, results: Path, report: Path | None = None) -> bool:
    """Say whether the stored tables are those of this study as it stands, and so is any `report` given."""
    rounds = recorded_rounds(study, results)
    basis = basis_of(rounds[-1], results)
    has_tables = not may_grow(rounds) and tables_in(results).are_from(basis)
    return has_tables and (report is None or report_in(report).are_from(report_basis(basis)))


def check_replaceable(file: StudyFile, results: Path, report: Path, force: bool) -> None:
    """Refuse results of a newer format and, without `force`, files that are not this study's to replace."""
    for path in (results / SETTINGS_FILE, plan_path(results)):
        try:
            stored = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            continue
        if "format_version" in stored:
            check_format(stored, path)
    if not force:
        for outputs, names in (
            (tables_in(results), table_files(file.study, results)),
            (report_in(report), [PAGE, STANDALONE_PAGE]),
        ):
            outputs.check_owner(_owner(file.path, file.study))
            outputs.check_names(names)


def replacing(outputs: Outputs, basis: str, results: Path) -> AbstractContextManager[Path]:
    """Return the context in which a job writes new outputs for the study that is planned in `results`."""
    origin = read_origin(results)
    return outputs.replacing(basis, _owner(Path(origin.file), read_plan(results)), origin.force)


def _owner(file: Path, plan: Manifest) -> Owner:
    return Owner(file, digest(replace(plan, folder="").to_json()))
