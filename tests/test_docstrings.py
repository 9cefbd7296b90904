"""The reference: every public name is in it, and its examples run."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import interface
import numpy as np
import pytest
import torch
from support import ROOT

import neuralpolar as npl

WITH_EXAMPLES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted((ROOT / "neuralpolar").rglob("*.py"))
    if ">>> " in file.read_text()
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"npl": npl, "np": np, "torch": torch, "Path": Path}
    done = doctest.testmod(
        import_module(name),
        extraglobs=names,
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS,
    )
    assert done.attempted and not done.failed


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: neuralpolar\.(\S+)", (ROOT / "docs/reference.md").read_text())
    public = interface.names()
    assert set(listed) == {name for name in public if name.rpartition(".")[0] not in public}
