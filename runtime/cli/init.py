"""`millpilot init`."""

from argparse import Namespace
from pathlib import Path

import config
from drivers.problems import InputError, as_word, suggest


def run(arguments: Namespace) -> int:
    path = write_site(arguments.directory, arguments.plant)
    print(f"Wrote {path}. Put your own tags and model in it, then: millpilot check {as_word(path)}")
    return 0


def write_site(directory: Path, plant: str) -> Path:
    if plant not in (known := config.names(config.SITES)):
        raise InputError(f'there is no site file for "{plant}"; {suggest(plant, known)}')
    path = directory / "site.toml"
    if path.exists():
        raise InputError(f"{path}: it exists already, and was left as it is: name another directory")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        path.write_bytes((config.SITES / f"{plant}.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}): name another directory") from None
    return path
