"""The built-in site files and scenarios."""

from pathlib import Path

SITES = Path(__file__).parent
SCENARIOS = SITES / "scenarios"
DEMOS = SITES / "demos"


def names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))
