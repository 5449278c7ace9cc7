"""Where a site keeps its state, found even from a half-edited file. Imports nothing heavy."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path

from drivers.problems import InputError
from runtime.site.text import read_text

EMULATED = "emulated"  # the folder, inside state_dir, for everything to do with --emulated


def resolve_state_dir(site: Path, text: str) -> Path:
    return site.resolve().parent / text


def named_state_dir(site: Path) -> Path | None:
    """The ``state_dir`` that the file names, whatever else is wrong with it."""
    try:
        text, _ = read_text(site)
    except InputError:
        return None
    for match in re.finditer(r"""^[ \t]*["']?state_dir["']?[ \t]*=(.*)$""", text, re.MULTILINE):
        value = match[1].partition("#")[0].strip().strip("\"'\u201c\u201d")
        with suppress(ValueError, RecursionError):
            value = str(tomllib.loads(match[0])["state_dir"])
        if value and value.isprintable():
            return resolve_state_dir(site, value)
    return None
