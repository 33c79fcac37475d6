"""The index links all reports, and is built from the summary that each leaves beside itself."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import quote

from countlab.io.atomic import write_text
from countlab.report.page import render

SUMMARY_FILE = "summary.json"
_GROUPS = {
    "recovery": "Recovery studies",
    "data": "Analyses of data",
    "reproduction": "Reproduction",
    "calibration": "Calibration studies",
    "single": "Single simulated data sets",
}


@dataclass(frozen=True)
class Summary:
    """This is what the index says of a report. `findings` holds (tone, headline) pairs.

    `picture` is an address within the report's folder.
    """

    kind: str
    title: str
    lead: str
    findings: list[tuple[str, str]]
    picture: str = ""

    def save(self, report_dir: Path) -> None:
        write_text(report_dir / SUMMARY_FILE, json.dumps(asdict(self), indent=1))


def write_index(root: Path, into: Path | None = None) -> None:
    """Write the page that links the reports in `root`. It goes there, unless `into` names another folder."""
    groups: dict[str, list[tuple[str, Summary]]] = {heading: [] for heading in _GROUPS.values()}
    for page in sorted(root.glob("*/index.html")):
        summary = _read(page.parent)
        address = quote(page.parent.name, safe="")
        groups.setdefault(_GROUPS.get(summary.kind, "Other reports"), []).append((address, summary))
    write_text((into or root) / "index.html", render("index.html", groups=groups))


def _read(report_dir: Path) -> Summary:
    try:
        return Summary(**json.loads((report_dir / SUMMARY_FILE).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):  # A page is worth a link even if its summary is damaged.
        return Summary("", report_dir.name, "", [])
