"""Gather the site's pages in one folder, since Zensical reads only the Markdown files of one folder.

They are the pages of docs/, the README, the changelog, the notebooks and the reference.
"""

import inspect
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import nbformat

import jaxwf

ROOT = Path(__file__).parents[2]
PAGES = ROOT / "build" / "docs"  # the `docs_dir` of mkdocs.yml

# The links that differ on the site, as pairs of a pattern and its replacement.
MOVES = [
    (r"docs/", ""),
    (r"(?:\.\./)?README\.md", "index.md"),
    (r"(?:\.\./)?CHANGELOG\.md", "changelog.md"),
    (r"(?:\.\./)?(notebooks/\w+)\.ipynb", r"\1.md"),
]


def reference() -> Iterator[str]:
    yield "# Reference\n\nThe docstrings of the names that [the API page](api.md) lists."
    submodules = filter(inspect.ismodule, (getattr(jaxwf, name) for name in dir(jaxwf)))
    for module in (jaxwf, *submodules):
        yield f"::: {module.__name__}\n    options: {{heading_level: 2, members: false}}"
        for name in sorted(module.__all__, key=str.lower):
            yield f"::: {module.__name__}.{name}"


def notebook(path: Path) -> Iterator[str]:
    for cell in nbformat.read(path, as_version=4).cells:
        yield cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        for output in cell.get("outputs", []):
            if picture := output.get("data", {}).get("image/png"):
                yield f'<img alt="The figure that this cell draws" src="data:image/png;base64,{picture}">'
            else:
                yield f"```text\n{output.get('text') or output.data['text/plain']}\n```"


def write(name: str, markdown: str) -> None:
    for old, new in MOVES:
        markdown = re.sub(rf"(?<=\]\(){old}", new, markdown)
    (PAGES / name).parent.mkdir(exist_ok=True)
    (PAGES / name).write_text(markdown, encoding="utf-8")


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.md", "*.py", "__pycache__"))
    sources = {path.name: path for path in (ROOT / "docs").glob("*.md")}
    sources |= {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
    for name, path in sources.items():
        write(name, path.read_text(encoding="utf-8"))
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        write(f"notebooks/{path.stem}.md", "\n\n".join(notebook(path)))
    write("reference.md", "\n\n".join(reference()))


if __name__ == "__main__":
    main()
