"""Run the Python blocks of a page of the manual, and compare what they print with what the page shows.

This file needs no pytest, so it can also check an installed wheel: `python tests/pages.py README.md`.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

# A Python block, and the text block that shows its output if one follows it directly.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")


def blocks(page):
    """Each Python block of the page with its shown output, which is empty if the page shows none."""
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def agrees(printed, shown):
    """Whether two outputs have the same words, and numbers that differ by at most one in the last digit.

    Another processor's rounding can turn that digit, but nothing more.
    """
    printed, shown = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    if printed[::2] != shown[::2]:
        return False
    return all(
        abs(float(ours) - float(theirs)) < 1.5 * 10 ** -len(theirs.partition(".")[2])
        for ours, theirs in zip(printed[1::2], shown[1::2], strict=True)
    )


def run(page):
    """Run the page's blocks in order, as one script in the working directory."""
    names, wrong = {"__name__": "__main__"}, []
    for code, shown in blocks(page):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), names)
        if shown and not agrees(output.getvalue(), shown):
            wrong.append(f"{page.name} shows\n{shown}but its code prints\n{output.getvalue()}")
    assert not wrong, "\n".join(wrong)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name))
        print(f"{name} runs as typed")
