"""Make small archives, and alter them as an author who knows their format could."""

import hashlib
import json
import tempfile
import zipfile
from contextlib import contextmanager
from pathlib import Path

from countlab.archive.contents import INDEX_FILE, files_under, unpack
from countlab.archive.packing import pack
from countlab.io.csv_file import write_csv
from countlab.study.tables import writing
from tests.studies import run_here

TRIAL = {
    "model": "poisson",
    "formula": "y ~ x",
    "replicates": 12,
    "design": {"observations": 30, "covariates": {"x": "normal"}},
    "truth": {"b": [1, 0.3]},
    "mcmc": None,
    "methods": {"ml": {"estimator": "ml"}},
}


def finish(folder, **changes):
    """Run the tiny study. `archive` draws its own report, so an empty page stands for the run's."""
    results, _ = run_here(folder, **changes)
    page = Path(folder) / "reports" / "study" / "index.html"
    page.parent.mkdir(parents=True, exist_ok=True)
    page.touch()
    return results


def deposit(folder, traces=False, share_data=False, **changes):
    finish(folder, **changes)
    pack(folder / "study.yaml", folder, folder / "deposit.zip", traces, share_data)
    return folder / "deposit.zip"


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def replace_in(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


@contextmanager
def altered(archive, output, rehash=True):
    """Yield an archive's contents to edit, and pack them again. `rehash` puts every recorded hash right."""
    with tempfile.TemporaryDirectory() as temporary:
        contents = unpack(archive, Path(temporary))
        yield contents
        files = files_under(contents.top)
        if rehash:
            for name, old in contents.index.files.items():
                if name.startswith("study/") and name in files:
                    for record in contents.results.glob("*.json"):
                        record.write_bytes(
                            record.read_bytes().replace(old.encode(), sha256(files[name]).encode())
                        )
            index = json.loads(files[INDEX_FILE].read_bytes())
            index["files"] = {name: sha256(path) for name, path in files.items() if name != INDEX_FILE}
            files[INDEX_FILE].write_text(json.dumps(index))
        with zipfile.ZipFile(output, "w") as packed:
            for name, path in files.items():
                packed.write(path, name)


def remake_tables(contents, study=None):
    """Make the tables follow from the altered fits, as a careful forger would."""
    study = study or contents.settings
    writing.gather(study, contents.results)
    for name, table in writing.measured_tables(study, contents.results)[0].items():
        write_csv(table, contents.results / f"{name}.csv")
    (contents.results / "settings.json").write_text(study.to_json(), encoding="utf-8")
