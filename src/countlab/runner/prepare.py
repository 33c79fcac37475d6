"""Find and check the study files of a run."""

from collections.abc import Sequence
from pathlib import Path

from countlab.errors import InputError
from countlab.io.atomic import expand_home
from countlab.io.yaml_file import read_yaml
from countlab.runner.plans import StudyFile
from countlab.study.definition.resolve import read_study
from countlab.study.plugins.pinned import pinning

CONFIG_FILE = Path("config") / "config.yaml"


def listed_studies(directory: Path) -> list[Path]:
    """Return the study files that a project's config/config.yaml lists."""
    path = directory / CONFIG_FILE
    if not path.is_file():
        raise InputError(
            f"Name a study file, or list some under `studies:` in {path}. `countlab init` writes one."
        )
    config = read_yaml(path)
    studies = config.get("studies") if isinstance(config, dict) else None
    if not studies or not isinstance(studies, list) or not all(isinstance(file, str) for file in studies):
        raise InputError(f"{path}: studies must be a list of study files.")
    return [directory / expand_home(file) for file in studies]


def read_studies(files: Sequence[Path], replicates: int | None = None) -> list[StudyFile]:
    """Read and check each study file once, and refuse two that would share a folder of results."""
    by_name: dict[str, Path] = {}
    for file in map(expand_home, files):
        first = by_name.setdefault(file.stem.casefold(), file)
        if first.resolve() != file.resolve():
            raise InputError(f"{first} and {file} would share their results. Rename one.")
    with pinning({}) as sources:
        return [StudyFile(file, read_study(file, replicates), sources) for file in by_name.values()]
