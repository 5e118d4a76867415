"""The manual's examples print what it shows, its links lead somewhere, and it lists every public name."""

import contextlib
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxwf as wf
from tests import pages

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(pages.blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        pages.run(page)
    finally:
        plt.close("all")


@pytest.mark.parametrize(
    ("shown", "right"),
    [("1.25 bits", True), ("1.26  bits", True), ("1.27 bits", False), ("1.25 nats", False), ("bits", False)],
)
def test_a_page_that_shows_another_output_fails(shown, right, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```python\nprint(5 / 4, 'bits')\n```\n\n```text\n{shown}\n```\n")
    with contextlib.nullcontext() if right else pytest.raises(AssertionError, match="but its code prints"):
        pages.run(page)


def commands(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("jaxwf ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", [line for page in PAGES for line in commands(page)], ids=lambda line: line[:50]
)
def test_commands_run(line, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = subprocess.run(
        [sys.executable, "-m", *shlex.split(line, comments=True)], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and b"Warning" not in done.stderr, done.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = (wf, wf.batch, wf.io, wf.plots, wf.policies, wf.scenarios)
    names = [name for module in modules for name in module.__all__ if getattr(module, name)]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


def test_the_api_page_has_the_real_arguments():
    calls = re.findall(r"`(\w+)\(([^`]+)\)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    calls = [(name, listed) for name, listed in calls if name in wf.__all__ and "," in listed]
    assert len(calls) > 20
    for name, listed in calls:
        names = [part.split("=")[0] for part in listed.split(", ") if part != "*"]
        assert names == list(inspect.signature(getattr(wf, name)).parameters), name


def test_the_version_is_the_same_everywhere(tmp_path):
    problem = wf.Problem(gains=[[1.0]], energy=[1.0], inputs="gaussian")
    wf.io.save(tmp_path / "run.npz", problem, wf.mercury_water_flowing(problem))
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["jaxwf_version"] == wf.__version__
    command = subprocess.run([sys.executable, "-m", "jaxwf", "--version"], capture_output=True, text=True)
    assert command.stdout.split()[-1] == wf.__version__
    for name, pattern in {"CITATION.cff": r"^version: (\S+)", "CHANGELOG.md": r"^## (\S+)"}.items():
        assert (
            re.findall(pattern, (ROOT / name).read_text(encoding="utf-8"), re.MULTILINE)[0] == wf.__version__
        )
