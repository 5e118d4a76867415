"""Fail on the faults of the built site that Zensical's strict mode lets pass.

Strict mode checks the links to Markdown pages, anchors and images. It does not check the links to other
files, such as one that is in the checkout but not on the site, nor that the navigation lists every page and
no others.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

SITE = Path(__file__).resolve().parents[2] / "site"


def links(page: Path, style: str = "") -> set[str]:
    """The relative addresses, without their anchors, of the links whose CSS class contains `style`."""
    tags = re.findall(r"<a [^>]*>", page.read_text(encoding="utf-8"))
    return {link for tag in tags if style in tag for link in re.findall(r'href="(?!\w+:)([^"#]+)', tag)}


def faults() -> Iterator[str]:
    listed = {SITE / link for link in links(SITE / "index.html", "md-nav__link")}
    for page in sorted(set(SITE.rglob("*.html")) - {SITE / "404.html"}):
        name = page.relative_to(SITE)
        if page not in listed:
            yield f"{name} is not in the `nav` of mkdocs.yml"
        for link in sorted(links(page)):
            target = (page.parent / link).resolve()
            if not (target.is_file() and target.is_relative_to(SITE)):
                yield f"{name} links to {link}, which is not on the site"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
