"""Figures and pages. They read stored results and compute no estimate of their own."""

from pathlib import Path


def write_study_report(results_dir: Path | str, report_dir: Path | str) -> None:
    """Write a finished study's page, figures and tables."""
    from countlab.report.study import write  # matplotlib is slow to import, and the index needs none

    write(Path(results_dir), Path(report_dir))


def write_index(reports_root: Path | str) -> None:
    """Write the page that links every report under `reports_root`."""
    from countlab.report.index import write

    write(Path(reports_root))
