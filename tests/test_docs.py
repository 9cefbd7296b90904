"""The examples in the docs."""

import json
import re
from pathlib import Path

from support import ROOT


def follow(page, cli):
    """Run a page's Python and shell blocks in order, and return what the Python defined."""
    names = {}
    blocks = re.findall(r"```(python|sh)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    for language, block in blocks:
        if language == "python":
            exec(block, names)
            continue
        for line in block.splitlines():
            run = cli(line.removeprefix("neuralpolar "))
            assert (run.status, run.err) == (0, ""), line
    return names


def test_from_a_capture_to_a_decoder(cli):
    follow("walkthrough.md", cli)
    reading = json.loads(Path("link/result.json").read_text())["capture_reading"]
    assert (reading["delay"], reading["samples_per_symbol"]) == (25, 2)
    assert Path("back.json").read_bytes() == Path("code/code.json").read_bytes()
