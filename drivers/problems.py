"""Mistakes in what a user wrote, each with its place and a remedy."""

import difflib
import json
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Problem:
    key: Key
    message: str
    warning: bool = False

    def under(self, *parent: str | int) -> "Problem":
        return replace(self, key=(*parent, *self.key))

    def __str__(self) -> str:
        return f"{format_key(self.key)}: {self.message}" if self.key else self.message


class InputError(Exception):
    """A file or argument cannot be used. The text is a whole message for the user."""

    @classmethod
    def listing(cls, source: object, problems: Iterable[Problem]) -> "InputError":
        return cls("\n".join(f"{source}: {'warning: ' * problem.warning}{problem}" for problem in problems))


def format_key(key: Key) -> str:
    """``key`` as TOML spells it. Places in a list count from 1."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else json.dumps(part, ensure_ascii=False))
    return text.removeprefix(".")


def closest(word: str, known: Iterable[str]) -> str | None:
    folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word[:100].casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    if match := closest(word, names):
        return f'did you mean "{match}"?'
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def as_word(name: str | Path) -> str:
    """For a command that is to be pasted. Double quotes, where they are safe, also suit Windows."""
    if re.fullmatch(r"[\w./:-]+", text := str(name)):
        return text
    return f'"{text}"' if re.fullmatch(r"[\w./:\\ ()-]+", text) else shlex.quote(text)
