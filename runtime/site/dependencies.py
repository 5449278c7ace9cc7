"""Which tags a tag's value or quality depends on, and mistakes in that."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from drivers.link import LinkSettings, Tag
from drivers.problems import Key, Problem, suggest


def dependencies(name: str, tag: Tag, links: Mapping[str, LinkSettings]) -> list[str]:
    heartbeat = getattr(links.get(getattr(tag, "link", None) or ""), "heartbeat", None)
    return [need for _, need in _own(tag)] + ([heartbeat] if heartbeat and heartbeat != name else [])


def unknown_tags(key: Key, wanted: Iterable[str], names: Collection[str]) -> Iterator[Problem]:
    for name in (name for name in wanted if name not in names):
        if dashed := next((known for known in names if known.startswith(f"{name}-")), None):
            yield Problem(key, f"there is no tag \"{name}\": put a name with a dash in single quotes, as '{dashed}'")
        else:
            yield Problem(key, f'there is no tag "{name}": add it to [tags], or {suggest(name, names)}')


def dependency_problems(
    tags: Mapping[str, Tag], links: Mapping[str, LinkSettings], names: Collection[str]
) -> Iterator[Problem]:
    for name, tag in tags.items():
        for key, need in _own(tag):
            yield from unknown_tags(("tags", name, key), [need], names)
    for name, link in links.items():
        if heartbeat := getattr(link, "heartbeat", None):
            yield from unknown_tags(("links", name, "heartbeat"), [heartbeat], names)
            if getattr(tags.get(heartbeat), "link", name) != name:
                yield Problem(("links", name, "heartbeat"), f"{heartbeat} is not on this link: name a tag that is")
    try:
        TopologicalSorter({name: dependencies(name, tag, links) for name, tag in tags.items()}).prepare()
    except CycleError as error:
        circle = error.args[1]
        yield Problem(("tags", circle[0]), f"it depends on itself ({' <- '.join(circle[::-1])}): break the circle")


def _own(tag: Tag) -> Iterator[tuple[str, str]]:
    if expression := getattr(tag, "expression", None):
        yield from (("expression", need) for need in expression.tags)
    if status := getattr(tag, "status", None):
        yield "status", status
