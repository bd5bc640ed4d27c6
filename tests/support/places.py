"""Where the tests find their files."""

from pathlib import Path

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
CASES = TESTS / "cases"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("baselines/*.md"))]


def how_to_example(heading):
    """The first block of Python under that heading of docs/how-to.md."""
    section = (ROOT / "docs" / "how-to.md").read_text(encoding="utf-8").split(f"## {heading}")[1]
    return section.split("```python")[1].split("```")[0]
