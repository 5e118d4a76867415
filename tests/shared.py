"""Reference values, each with its source, and the measured data, which live beside the checkout."""

import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(name):
    """The path of a file in `../shared`; skips the calling test when it is absent."""
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is not beside this checkout")
    return path


def reference(section):
    return json.loads(Path(__file__).with_name("reference.json").read_text())[section]
