"""Users' TOML files, however an editor saved them. Imports nothing heavy, since `mode` depends on it."""

import codecs
import locale
import re
import tomllib
from pathlib import Path
from typing import Any

from drivers.problems import InputError, Problem

LARGEST_FILE = 8 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = {
    "^```": "remove the Markdown fence",
    "[\u0080-\u009f\ufffd\u0152\u0160\u0192]": "save the file as UTF-8",
    "[\u201c\u201d\u201e\u2018\u2019]": 'use straight quotes (")',
    "[\u00a0\u202f\u200b\ufeff]": "replace the invisible character (such as a no-break space) with a plain space",
    "[\u2212\u2013]": "use a plain minus sign (-)",
    r"=\s*-?\d+,\d+\s*(#|$)": "write numbers with a decimal point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r'"[^"]*\\': "write paths with / or in single quotes",
    r"=\s*([\d.]+\s*)?(?!true|false|inf|nan)[A-Za-z]": "put text and durations in quotes",
}


def read_text(path: Path) -> tuple[str, list[Problem]]:
    """The file's text with plain line ends, and a warning if its encoding had to be assumed."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file: name the .toml file itself")
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}): check the name and its permissions") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path}: it is larger than the limit of {LARGEST_FILE >> 20} MB: is it the right file?")
    warnings = []
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: it is not whole {encoding.upper()} text: save it again, as UTF-8") from None
        # A PC's own code page is the likeliest. Those for Latin, Greek and Cyrillic all agree on ASCII, ° and µ.
        page = own if (own := locale.getencoding().lower()).startswith("cp") and own != "cp65001" else "cp1252"
        text = "".join(_decoded(line, page) for line in data.splitlines(keepends=True))
        line = data.count(b"\n", 0, error.start) + 1
        message = f"line {line} is not UTF-8, so it was read as Windows {page}: save the file as UTF-8 to be sure"
        warnings.append(Problem((), message, warning=True))
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0")), warnings


def _decoded(line: bytes, page: str) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode(page, errors="replace")


def read_toml(path: Path) -> tuple[dict[str, Any], list[Problem]]:
    text, warnings = read_text(path)
    try:
        return tomllib.loads(text), warnings
    except (RecursionError, ValueError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:500])), "correct it")
        if "overwrite" in str(error) or "twice" in str(error):
            hint = "this key is given twice: remove one"
        shown = f" in {line[:100]!r}" if line else ""
        raise InputError(f"{path}: it is not valid TOML: {error}{shown}; {hint}") from None


def take_format(document: dict[str, Any], newest: int) -> list[Problem]:
    """Remove and check the ``format`` key."""
    version = document.pop("format", None)
    if type(version) is int and version > newest:
        message = f"this is format {version}, and this Millpilot reads up to {newest}: upgrade Millpilot"
        return [Problem(("format",), f"{message}, which may also clear any mistakes below")]
    if type(version) is int and version >= 1:
        return []
    fault = "this key is missing" if version is None else f"{version!r} is not a format"
    return [Problem(("format",), f"{fault}: write format = {newest} as the first line")]
