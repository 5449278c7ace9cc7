"""Mistakes in how loops are wired to tags."""

from collections.abc import Collection, Hashable, Iterator, Mapping

from drivers.internal import InternalTag
from drivers.link import LinkSettings, Tag
from drivers.problems import Key, Problem, format_key, suggest
from drivers.settings import readable
from runtime.loops.settings import HEARTBEAT_TOP, Input, Limited, LoopSettings, Output, TagUse

_MOST_SUGGESTIONS = 50  # each searches every tag name


def wiring_problems(
    loops: Mapping[str, LoopSettings],
    tags: Mapping[str, Tag],
    links: Mapping[str, LinkSettings],
    names: Collection[str],
) -> Iterator[Problem]:
    """``names`` has every tag in the file, and ``tags`` those that could be parsed."""
    uses = [use._replace(key=("loops", name, *use.key)) for name, loop in loops.items() for use in loop.tag_uses()]
    for count, use in enumerate(use for use in uses if use.tag not in names):
        hint = suggest(use.tag, names) if count < _MOST_SUGGESTIONS else "check its name"
        yield Problem(use.key, f'there is no tag "{use.tag}": add it to [tags], or {hint}')
    uses = [use for use in uses if use.tag in tags]
    for use in uses:
        with readable:
            yield from _use_problems(use, tags[use.tag])
    yield from _ownership_problems(uses, tags, links)
    for name, loop in loops.items():
        for group, variable_name, variable in loop.variables():
            if isinstance(variable, Limited):
                with readable:
                    found = variable_problems(variable, tags)
                    yield from (problem.under("loops", name, group, variable_name) for problem in found)


def variable_problems(variable: Limited, tags: Mapping[str, Tag]) -> Iterator[Problem]:
    """Whether a variable's limits and target suit its tags."""
    if isinstance(variable, Output) and variable.read in tags:
        valid = tags[variable.read].valid
        if variable.target is not None and valid and not valid[0] <= variable.target <= valid[1]:
            yield Problem(("target",), f"it is outside the valid range of {variable.read}: move it, or widen that")
    if not isinstance(variable, Input):
        return
    low, high = variable.limits
    for name in dict.fromkeys(name for name in (variable.write, variable.readback) if name in tags):
        for what, outer in (("type can hold", tags[name].span), ("valid range allows", tags[name].valid)):
            if outer and (low < outer[0] or high > outer[1]) and not tags[name].is_flag:
                message = f"they are wider than {name}'s {what} ({outer[0]:g} to {outer[1]:g}): narrow them"
                yield Problem(("limits",), message)
    if variable.write in tags and variable.max_move < (step := tags[variable.write].resolution) * (1 - 1e-9):
        yield Problem(("max_move",), f"{variable.write} changes in steps of {step:g}, so it could never move: raise it")


def _use_problems(use: TagUse, tag: Tag) -> Iterator[Problem]:
    if use.written and tag.write_obstacle:
        yield Problem(use.key, f"{use.tag} cannot be written: {tag.write_obstacle}")
    if tag.is_flag and use.role in ("number", "setpoint"):
        yield Problem(use.key, f"{use.tag} is a bool: name a tag that holds a number")
    if (
        use.role in ("active", "heartbeat")
        and not tag.is_flag
        and any(tag.as_stored(n) != n for n in (0, 1, HEARTBEAT_TOP))
    ):
        yield Problem(use.key, f"{use.tag} must hold plain whole numbers: leave out its scale and offset")
    if use.key[-1] == "readback" and isinstance(tag, InternalTag) and tag.initial is None:
        yield Problem(
            use.key, f"{use.tag} is internal and starts with no value: give it one, as `initial`", warning=True
        )


def _ownership_problems(
    uses: list[TagUse], tags: Mapping[str, Tag], links: Mapping[str, LinkSettings]
) -> Iterator[Problem]:
    devices: dict[str | None, Hashable] = {}
    for name, link in links.items():
        with readable:
            devices[name] = link.device

    def cells(name: str) -> set[Hashable]:
        with readable:
            tag = tags[name]
            return {(devices.get(tag.link, tag.link), cell) for cell in tag.cells}
        return set()

    writers: dict[str, Key] = {}
    owners: dict[Hashable, str] = {}
    for use in (use for use in uses if use.written):
        if writers.setdefault(use.tag, use.key) != use.key:
            first = format_key(writers[use.tag])
            yield Problem(use.key, f"{use.tag} is already written by {first}: give each writer a tag of its own")
            continue
        for other in sorted({owners.setdefault(cell, use.tag) for cell in cells(use.tag)} - {use.tag}):
            message = f"{use.tag} overlaps {other}, and both are written: give each its own registers"
            yield Problem(("tags", use.tag, "address"), message)
    for name in (name for name in tags if name not in writers):
        own = cells(name)
        for other in sorted({owners[cell] for cell in own if cell in owners}):
            # A second name for a written value, or the word that holds a written bit, is deliberate.
            if not own >= cells(other):
                message = f"{name} overlaps part of {other}, which is written: check both addresses and types"
                yield Problem(("tags", name, "address"), message, warning=True)
