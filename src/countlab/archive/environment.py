"""An archive carries countlab's source and the versions of all else, so that its software can be rebuilt."""

import base64
import csv
import hashlib
import io
import platform
import re
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from importlib.metadata import Distribution, PackageNotFoundError, distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from countlab.archive.contents import REQUIREMENTS_FILE, ZIP_FAULTS, Contents, Difference, files_under
from countlab.errors import CountlabWarning, InputError
from countlab.runner.config import snakefile
from countlab.version import VERSION

WHEEL_FILE = f"countlab-{VERSION}-py3-none-any.whl"
NOT_INSTALLED = "none"

_METADATA_FOLDER = f"countlab-{VERSION}.dist-info"
_WHEEL_TAGS = b"Wheel-Version: 1.0\nGenerator: countlab\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_MAX_WHEEL_BYTES = 100 * 10**6


def source_files() -> dict[str, bytes]:
    """Return the files of the countlab that is running, by their paths in a wheel."""
    folders = {"countlab": Path(__file__).parents[1], "countlab/workflow": Path(snakefile()).parent}
    return {
        f"{prefix}/{name}": path.read_bytes()
        for prefix, folder in folders.items()
        for name, path in files_under(folder).items()
        if not any(part == "__pycache__" or part.startswith(".") for part in name.split("/"))
    }


def write_wheel(path: Path) -> None:
    """Write the running countlab as a wheel. An installed one has no pyproject.toml to build it from."""
    installed = _installed("countlab")
    if installed is None or installed.version != VERSION:
        raise InputError(f"countlab {VERSION} is not installed as a package. Install it, and archive again.")
    described = {
        name: installed.read_text(name) for name in ("METADATA", "entry_points.txt", "licenses/LICENSE")
    }
    files = source_files() | {f"{_METADATA_FOLDER}/WHEEL": _WHEEL_TAGS}
    files |= {f"{_METADATA_FOLDER}/{name}": text.encode() for name, text in described.items() if text}
    record = [f"{name},{_record_hash(content)},{len(content)}\n" for name, content in files.items()]
    files[f"{_METADATA_FOLDER}/RECORD"] = "".join([*record, f"{_METADATA_FOLDER}/RECORD,,\n"]).encode()
    with zipfile.ZipFile(path, "w") as wheel:
        for name, content in files.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o100644 << 16
            wheel.writestr(member, content, zipfile.ZIP_DEFLATED)


def _record_hash(content: bytes) -> str:
    return "sha256=" + base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")


def changed_source(contents: Contents) -> list[str]:
    """Name the files in which the archive's countlab is not the running one. Its code is only read."""
    name = contents.index.source
    try:
        with zipfile.ZipFile(contents.top / name) as wheel:
            if sum(member.file_size for member in wheel.infolist()) > _MAX_WHEEL_BYTES:
                raise Difference(f"{name} is too large to be countlab.")
            files = {each: wheel.read(each) for each in wheel.namelist() if not each.endswith("/")}
        (record,) = (each for each in files if each.endswith(".dist-info/RECORD"))
        listed = {row[0]: row[1] for row in csv.reader(io.StringIO(files.pop(record).decode()))}
    except (*ZIP_FAULTS, OSError, ValueError, IndexError, csv.Error):
        raise Difference(f"{name} is missing or damaged.") from None
    for each in sorted({*files, *listed} - {record}):
        if each not in files or listed.get(each) != _record_hash(files[each]):
            raise Difference(f"In {name}, {each} has changed since it was packed.")
    theirs = {each: content for each, content in files.items() if ".dist-info/" not in each}
    ours = source_files()
    return sorted(each for each in {*theirs, *ours} if theirs.get(each) != ours.get(each))


def is_of_r(name: str) -> bool:
    """Say whether a key of the provenance's `versions` is R or one of its packages."""
    return name.partition(" ")[0] == "R"


def _python_packages(versions: Mapping[str, str]) -> dict[str, str]:
    others = ("countlab", "python")
    return {canonicalize_name(n): each for n, each in versions.items() if n not in others and not is_of_r(n)}


def requirements(versions: Mapping[str, str], extras: Iterable[str]) -> str:
    """Return a requirements file for countlab with its `extras`, and for the packages in `versions`.

    A version that the run recorded comes before the one that is installed today.
    """
    recorded = _python_packages(versions)
    waiting = [("countlab", extra) for extra in ("", *extras)] + [(name, "") for name in recorded]
    pins = {}
    for name, extra in waiting:
        if (package := _installed(name)) is None:
            continue
        pins[name] = package.version
        for needed in map(Requirement, package.requires or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                wanted = [(canonicalize_name(needed.name), each) for each in ("", *needed.extras)]
                waiting += [each for each in wanted if each not in waiting]
    pins = {name: each for name, each in sorted((pins | recorded).items()) if name != "countlab"}
    for name in pins:
        if (package := _installed(name)) and _is_from_folder(package):
            warnings.warn(
                f"The package {name} was installed from a folder. The archive has its version and not its "
                "source, so deposit that too unless it is published.",
                CountlabWarning,
                stacklevel=1,
            )
    return "".join(f"{name}=={each}\n" for name, each in pins.items())


def _is_from_folder(package: Distribution) -> bool:
    """Say whether pip took a package from a folder. Conda's packages record the one they were built in."""
    is_local = '"dir_info"' in (package.read_text("direct_url.json") or "")
    return is_local and "conda" not in (package.read_text("INSTALLER") or "")


def changed_versions(contents: Contents) -> dict[str, tuple[str, str]]:
    """Return the archive's version and this machine's, for Python and each package where they are unlike."""
    try:
        lines = (contents.top / REQUIREMENTS_FILE).read_text(encoding="utf-8").splitlines()
    except (OSError, UnicodeError):
        raise Difference(f"{REQUIREMENTS_FILE} is missing or damaged.") from None
    pins = {}
    for line in lines:
        if not (pin := re.fullmatch(r"([a-z0-9][a-z0-9-]*)==([\w.+!-]+)", line)):
            raise Difference(f"{REQUIREMENTS_FILE} has a line that is no exact version: {line[:80]}")
        pins[pin[1]] = pin[2]
    recorded = contents.provenance.versions
    pairs = {
        "countlab": (recorded.get("countlab", NOT_INSTALLED), VERSION),
        "python": (recorded.get("python", NOT_INSTALLED), platform.python_version()),
    }
    for name, theirs in (*pins.items(), *_python_packages(recorded).items()):
        ours = package.version if (package := _installed(name)) else NOT_INSTALLED
        if theirs != ours:
            pairs[name] = theirs, ours
    return {name: (theirs, ours) for name, (theirs, ours) in pairs.items() if theirs != ours}


def _installed(name: str) -> Distribution | None:
    try:
        return distribution(name)
    except PackageNotFoundError:
        return None
