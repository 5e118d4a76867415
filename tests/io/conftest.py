import itertools

import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text to a new file, and returns its path."""
    numbers = itertools.count()

    def write(text, suffix=".csv", encoding="utf-8"):
        path = tmp_path / f"file{next(numbers)}{suffix}"
        path.write_bytes(text.encode(encoding))
        return path

    return write
