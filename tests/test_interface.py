"""Programs written against a release keep working. Never rewrite a fixture; add one."""

import json
import shutil
from pathlib import Path

import interface
import pytest
from support import FIXTURES, ROOT

RELEASES = {path.stem: json.loads(path.read_text()) for path in FIXTURES.glob("interface-*.json")}
# CHANGELOG.md has the upgrade step for each.
NEW_DEFAULTS = {
    ("export", "*overwrite=True"): "*overwrite=False",
    ("compare", "*iterations=20"): "*iterations=None",
}


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_is_still_there(release):
    names = interface.names()
    for name, before in RELEASES[release]["names"].items():
        assert name in names
        before = before and [NEW_DEFAULTS.get((name, own), own) for own in before]
        if before is None or before == ["...args", "**kwargs"]:
            continue
        positional = [own for own in before if not own.startswith("*")]
        assert names[name][: len(positional)] == positional, name
        assert {own.lstrip("*") for own in before} <= {own.lstrip("*") for own in names[name]}, name
        for added in set(names[name]) - set(before):
            assert "=" in added or added.startswith("**"), f"{name} now needs {added}"


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_and_key_is_still_there(release):
    keys = interface.keys(ROOT / "configs")
    for line, before in RELEASES[release]["keys"].items():
        assert set(before) <= set(keys[line]), line


def test_a_run_on_a_capture_under_the_readers_former_name(cli):
    """Its model, checkpoint and settings all name neuralpolar.io.capture_file."""
    shutil.copytree(FIXTURES / "capture-run-v1", ".", dirs_exist_ok=True)
    expected = json.loads(Path("compared/result.json").read_text())["results"][0]
    Path("compared/result.json").unlink()
    again = "compare checkpoint=run/model.safetensors code.n=16 code.k=12 code.design_frames=500"
    for line, out in (f"{again} out=a", "a"), ("compare resume=compared", "compared"):
        run = cli(line)
        (row,) = run.result(out)["results"]
        assert not run.err and row["frames"] == expected["frames"]
        assert row["frame_errors"] == pytest.approx(expected["frame_errors"], abs=3)
    assert cli("train resume=run trainer.steps=70").result("run")["information_rate"] > 0.6
