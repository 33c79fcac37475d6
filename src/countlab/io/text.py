"""Read a user's text file, however their editor or spreadsheet encoded it."""

import codecs
import re
import warnings
from pathlib import Path

from countlab.errors import CountlabWarning, InputError, suggest

MAX_FILE_BYTES = 500 * 10**6

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def check_file(path: Path, limit: int | None = MAX_FILE_BYTES) -> None:
    """Refuse a path that is not a file, or whose file is past `limit` bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if not path.exists():
            beside = [other.name for other in path.parent.glob("*")]
            hint = suggest(path.name, beside)
            raise InputError(f"There is no file {path}." + (f" {hint}" if hint.endswith("?") else ""))
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if limit is not None and size > limit:
        raise too_large(path, limit)


def too_large(path: Path, limit: int) -> InputError:
    return InputError(f"{path} is too large: it holds more than the limit of {limit / 1e6:g} MB.")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    check_file(path, limit)
    raw = bytearray()
    try:
        with path.open("rb") as file:
            while len(raw) <= limit and (block := file.read(2**24)):  # a pipe's size is not known beforehand
                raw += block
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > limit:
        raise too_large(path, limit)
    return bytes(raw)


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), str(path), remedy="save it as UTF-8")


def decode(raw: bytes, name: str, encoding: str | None = None, remedy: str = "give --encoding") -> str:
    """The text, with `\\n` for every line end. `remedy` says how to settle a doubtful encoding."""
    marked = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(marked or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding '{encoding}'. Try utf-8, cp1252 or cp1250.") from None
    except UnicodeError:
        if marked:
            raise InputError(f"{name} is not valid {marked} text: {remedy}.") from None
        text = _decode_code_page(raw, name, remedy)
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged: it holds zero bytes.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(raw), 4096) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_code_page(raw: bytes, name: str, remedy: str) -> str:
    mostly = raw.decode("utf-8", "replace")
    if len(re.findall(r"[^\0-\x7f]", mostly)) >= 2 * mostly.count("\ufffd") and "\0" not in mostly:
        line = mostly.count("\n", 0, mostly.index("\ufffd")) + 1
        raise InputError(f"{name} is UTF-8 but for a letter on line {line}. Type it again, or {remedy}.")
    try:
        text = raw.decode("cp1252")
    except UnicodeError:
        raise InputError(f"{name} is neither UTF-8 nor Windows-1252 text: {remedy}.") from None
    found = re.search(r"[^\0-\x7f]\w{0,20}", text)
    if found and "\0" not in text:
        line = text.count("\n", 0, found.start()) + 1
        word = re.split(r"\W", text[max(0, found.start() - 20) : found.start()])[-1] + found.group()
        warnings.warn(
            f"{name} is not UTF-8, so it was read as Windows-1252, which gives '{word}' on line {line}. "
            f"If that is wrong, {remedy}.",
            CountlabWarning,
            stacklevel=2,
        )
    return text
