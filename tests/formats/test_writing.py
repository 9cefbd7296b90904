"""One rule for every file that a user names: nothing is replaced unasked, or exposed."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

import neuralpolar as npl
from neuralpolar.compression import compress_file, decompress_file

CODE, BSC = npl.PolarCode(64, range(48, 64)), npl.channels.BSC(0)
DECODER = npl.Decoder(CODE, npl.models.analytic(npl.channels.BSC(0.01)))
FROM_A_FILE = {
    "file": compress_file,
    "packed": decompress_file,
    "./file": lambda *files, **rule: npl.encode_file(CODE, *files, **rule),
    "x.npy": lambda *files, **rule: npl.transmit_file(BSC, *files, **rule),
    "./x.npy": lambda *files, **rule: npl.decode_file(DECODER, *files, **rule),
}


@pytest.fixture(autouse=True)
def files(cli):
    before = os.umask(0o022)
    Path("file").write_text("secret")
    compress_file("file", "packed")
    npl.encode_file(CODE, "file", "x.npy")
    Path("old.png").write_text("precious")
    yield
    os.umask(before)


def mode(name):
    return Path(name).stat().st_mode & 0o777


@pytest.mark.parametrize("source", FROM_A_FILE)
def test_a_function_from_file_to_file(source):
    write, content = FROM_A_FILE[source], Path(source).read_bytes()
    for target, overwrite, cause in ("old.png", False, "exists"), (source, True, "also an input"):
        with pytest.raises(npl.InputError, match=cause):
            write(source, target, overwrite=overwrite)
    assert Path("old.png").read_text() == "precious" and Path(source).read_bytes() == content
    write(source, "public")
    Path(source).chmod(0o640)
    write(source, "old.png", overwrite=True)
    assert sys.platform == "win32" or (mode("public"), mode("old.png")) == (0o644, 0o640)


@pytest.mark.parametrize("kind", ["model", "code", "plot"])
def test_a_function_that_stores_an_object(kind):
    def write(**rule):
        if kind == "plot":
            npl.plot_error_rates(npl.simulate(DECODER, BSC, max_frames=9), out="old.png", **rule)
        else:
            save, what = (
                (npl.save, npl.load("awgn-nsc")) if kind == "model" else (npl.save_code, CODE)
            )
            save(what, "old.png", **rule)

    with pytest.raises(npl.InputError, match="exists"):
        write()
    assert Path("old.png").read_text() == "precious"
    Path("old.png").chmod(0o600)
    write(overwrite=True)
    assert sys.platform == "win32" or mode("old.png") == 0o600


def test_export_and_a_second_save_of_the_same():
    with pytest.raises(npl.InputError, match="exists"):
        npl.export(DECODER, "old.png")
    npl.save_code(CODE, "code.json"), npl.save_code(CODE, "code.json")
    assert npl.load_code("code.json") == CODE


@pytest.mark.parametrize(
    "name",
    ["1.10", "1e3", "007", "true", "é(1)", "[a]", "a,b", "a=b", "it's", "${x}", "{a:b}", "a\\b#"],
)
def test_a_path_on_the_command_line_is_text(cli, name):
    Path(name).write_text(name)
    assert cli(f"compress source={name} target=2024_10 out=0.50").status == 0
    decompress_file("2024_10", "back")
    assert Path("back").read_text() == name and Path("0.50/result.json").exists()


def test_lists_sweeps_and_quotes_of_paths_stay(cli):
    assert cli("compress -m source=file,'x.npy' target=a${hydra:job.num} out=1.10").status == 0
    assert all(Path(name).exists() for name in ("a0", "a1", "1.10/1/result.json"))
    for name in "1.10", "é":
        npl.save(npl.load("awgn-trellis"), f"{name}0")
    line = (
        "compare checkpoint=[1.100,é0] decoders=[neural] code.n=8 code.design_frames=9 max_frames=9"
    )
    assert [row["label"] for row in cli(f"{line} out=b").result("b")["results"]] == ["1.100", "é0"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig", "tab"])
def test_a_config_as_editors_save_it(cli, encoding):
    Path("mine/channel").mkdir(parents=True)
    text = "# für 2\n_target_: neuralpolar.channels.BSC\n" + "\t" * (encoding == "tab") + "p: 0.1\n"
    Path("mine/channel/own.yaml").write_text(text, encoding.replace("tab", "utf-8"))
    run = cli("design --config-dir mine channel=own code.n=4 code.k=1 code.design_frames=9")
    assert "own.yaml" in run.err if encoding == "tab" else "p=0.1" in run.out


def test_a_full_disk_is_no_damage(monkeypatch):
    def full():
        raise OSError(28, "No space left on device")

    np.savetxt("y.csv", np.load("x.npy"), delimiter=",")
    monkeypatch.setattr("neuralpolar.readers.table_file.TemporaryFile", full)
    with pytest.raises(npl.InputError, match=r"^No space left"):
        npl.decode_file(DECODER, "y.csv", "back")
