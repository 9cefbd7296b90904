import gc
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from neuralpolar import devices
from neuralpolar.cli.main import main

if os.environ.get("AUTO_DEVICE") == "standin":  # as on a machine with a GPU
    import stand_in

    stand_in.install()
    stand_in.BACKEND.reset(2**32)
    devices.default_device = lambda: stand_in.NAME

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Numba and Matplotlib make many objects, and each collection would scan all of PyTorch's."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(autouse=True)
def _same_initial_weights():
    torch.manual_seed(0)


@dataclass
class Run:
    status: int
    out: str
    err: str

    def result(self, folder):
        assert self.status == 0, self.err
        return json.loads((Path(folder) / "result.json").read_text())


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        monkeypatch.setattr(sys, "argv", ["neuralpolar", *line.split()])
        return Run(main(), *capsys.readouterr())

    return run
