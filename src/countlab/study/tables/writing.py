"""These functions write a study's tables: first every estimate, then what is measured from them."""

import json
import platform
from collections import Counter, defaultdict
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from countlab.io.atomic import atomic_path, record_sizes, write_text
from countlab.io.csv_file import csv_text, write_csv
from countlab.study.manifest import OPTIONAL_TABLES, PROVENANCE_FILE, SETTINGS_FILE, TABLES, Manifest
from countlab.study.storage.estimates import as_rows, factor_cells, label, load_summaries
from countlab.study.storage.files import cpu_seconds, stored_versions
from countlab.study.storage.summaries import read_ranks, read_summaries
from countlab.study.tables.scenario_measures import measure_scenario

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "xarray", "netCDF4", "snakemake")


def gather(study: Manifest, results: Path) -> None:
    """Write estimates.csv and fits.csv, with one method of one scenario in memory at a time."""
    (results / SETTINGS_FILE).unlink(missing_ok=True)
    with (
        atomic_path(results / "estimates.csv") as estimates_path,
        atomic_path(results / "fits.csv") as fits_path,
        estimates_path.open("w", encoding="utf-8", newline="") as estimates,
        fits_path.open("w", encoding="utf-8", newline="") as fits,
    ):
        for _, scenario in sorted(study.scenarios.items()):
            replicates = range(scenario.replicates)
            for name, method in sorted(scenario.methods.items()):
                summaries = load_summaries(results, scenario, method, replicates)
                rows = label(as_rows(summaries, replicates), study, scenario, name)
                for start in range(0, max(len(rows), 1), 50_000):
                    estimates.write(csv_text(rows[start : start + 50_000], header=not estimates.tell()))
                described = {
                    "scenario": scenario.id,
                    "method": name,
                    "replicate": replicates,
                } | summaries.fits
                described["warnings"] = [
                    "" if each == "[]" else "\n".join(json.loads(each)) for each in summaries.fits["warnings"]
                ]
                described["singular"] = pd.array(summaries.fits["singular"], dtype="boolean")
                fits.write(csv_text(pd.DataFrame(described).drop(columns="points"), header=not fits.tell()))


def measure(study: Manifest, results: Path) -> None:
    """Write performance.csv, every other table that the study calls for, and its settings."""
    parts = defaultdict(list)
    statuses: Counter[str] = Counter()
    for _, scenario in sorted(study.scenarios.items()):
        tables, counted = measure_scenario(study, results, scenario)
        statuses += counted
        for name, table in tables.items():
            parts[name].append(table)
    tables = {name: pd.concat(found, ignore_index=True) for name, found in parts.items()}
    if study.kind == "calibration":
        tables |= _calibrate(study, results)
    if study.searches:
        from countlab.study.solve.tables import solution_tables  # needs numba, which is slow to import

        tables |= solution_tables(study, results)
    if study.published:
        tables["published"] = _beside_published(study, tables["performance"])
    for name in OPTIONAL_TABLES:
        (results / f"{name}.csv").unlink(missing_ok=True)
    for name, table in tables.items():
        write_csv(table, results / f"{name}.csv")
    provenance = _provenance(study, results, statuses) | {"tables": sorted({*TABLES, *tables})}
    write_text(results / PROVENANCE_FILE, json.dumps(provenance, indent=1) + "\n")
    write_text(results / SETTINGS_FILE, replace(study, folder="").to_json())
    record_sizes(results, [SETTINGS_FILE, PROVENANCE_FILE, *(f"{name}.csv" for name in {*TABLES, *tables})])


def _beside_published(study: Manifest, performance: pd.DataFrame) -> pd.DataFrame:
    """Return the table that sets a paper's figures beside the study's own."""
    from countlab.measures.published import judge  # SciPy's distributions are slow to import

    table = judge(study.published, performance)
    keys = pd.DataFrame([factor_cells(study, study.scenarios[id_]) for id_ in table["scenario"]], table.index)
    return pd.concat([table["scenario"], keys, table.drop(columns="scenario")], axis=1)


def _calibrate(study: Manifest, results: Path) -> dict[str, pd.DataFrame]:
    """Return the tables of a calibration study: its ranks, and the verdicts on them."""
    from countlab.measures.calibration.verdicts import judge
    from countlab.study.keys.settings import CalibrationSettings

    found, unranked = [], []
    for _, scenario in sorted(study.scenarios.items()):
        for name, method in sorted(scenario.methods.items()):
            columns = read_ranks(results / method.summaries, range(scenario.replicates))
            found.append(pd.DataFrame({"scenario": scenario.id, "method": name, **columns}))
            if not len(columns["position"]):
                scalars = read_summaries(results / method.summaries, range(scenario.replicates)).scalars
                unranked += [(scenario.id, name, scalar.label) for scalar in scalars]
    keys = ["scenario", "method", "parameter"]
    ranks = pd.concat(found).astype({"replicate": int, "draws": int})
    ranks = ranks.sort_values(["scenario", "method", "replicate", "parameter"], ignore_index=True)
    false_alarm = CalibrationSettings(**study.study.get("calibration", {})).false_alarm
    return {"ranks": ranks, "calibration": judge(ranks, false_alarm, unranked).sort_values(keys)}


def _provenance(study: Manifest, results: Path, statuses: Counter[str]) -> dict[str, Any]:
    """Return the versions, the platform, the CPU time and the number of fits of each status."""
    # Scenarios may share a folder, and then the one with most replicates counts.
    scenarios = sorted(study.scenarios.values(), key=lambda each: each.replicates)
    data = {scenario.data: scenario.replicates for scenario in scenarios}
    fits = {}
    of_functions = set()
    for scenario in scenarios:
        for method in scenario.methods.values():
            fits[method.summaries] = scenario.replicates
            if method.function:
                of_functions.add(method.summaries)
    seconds = {
        stage: sum(cpu_seconds(results / folder, range(count)) for folder, count in folders.items())
        for stage, folders in (("simulating", data), ("fitting", fits))
    }
    return {
        "versions": {"countlab": study.countlab_version, "python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES}
        | {
            name: each
            for folder in sorted(of_functions)
            for name, each in stored_versions(results / folder).items()
        },
        "platform": f"{platform.system()} {platform.machine()}",
        "cpu_seconds": sum(seconds.values()),
        "cpu_seconds_by_stage": seconds,
        "fits": {status: statuses[status] for status in ("ok", "unconverged", "failed")},
    }
