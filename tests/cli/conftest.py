import json
import shlex
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

from jaxwf.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def jaxwf(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in a folder with a small harvest and gains."""
    monkeypatch.chdir(tmp_path)
    Path("harvest.csv").write_text("energy (J)\n6\n0\n20\n5\n")
    Path("gains.csv").write_text("gain a,gain b\n1,1\n1,1\n1,0.5\n1,1\n")
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    settings = {name: getattr(jax.config, name) for name in names}

    def run(line, *more):
        return Run(main([*shlex.split(line), *map(str, more)]), *capsys.readouterr())

    yield run
    for name, value in settings.items():
        jax.config.update(name, value)
