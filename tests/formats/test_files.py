import json
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch
from support import MODELS, bits, seeded

import neuralpolar as npl
from neuralpolar.devices import as_device
from neuralpolar.files import write_atomically
from neuralpolar.tensors import device_of
from neuralpolar.training.checkpoint_file import read_checkpoint


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["nsc", "neural_trellis"])
def test_a_model_comes_back_whole(name, tmp_path):
    model, x, y = MODELS[name](), bits(3, 16), torch.randn(3, 16, generator=seeded())
    model.reader.calibrate(5 * y + 1)
    npl.save(model, tmp_path / "m.safetensors")
    loaded = npl.load(tmp_path / "m.safetensors")
    assert npl.posteriors(loaded, x, y).equal(npl.posteriors(model, x, y))


def test_a_truncated_model_is_refused_wherever_it_ends(tmp_path):
    path = tmp_path / "m.safetensors"
    npl.save(MODELS["nsc"](), path)
    whole = path.read_bytes()
    for size in 0, 7, 100, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(npl.InputError, match="truncated"):
            npl.load(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 99}, "upgrade neuralpolar"),
        ({"architecture": "os.system"}, "damaged"),
        ({"options": {"hidden": 9}}, "damaged"),
        ({"format": "other"}, "not a neuralpolar model"),
    ],
)
def test_a_model_with_a_wrong_header_is_refused(change, cause, tmp_path):
    path = tmp_path / "m.safetensors"
    npl.save(MODELS["nsc"](), path)
    with safetensors.safe_open(path, "pt") as stored:
        header = {"neuralpolar": json.dumps(json.loads(stored.metadata()["neuralpolar"]) | change)}
    write_atomically(path, safetensors.torch.save(safetensors.torch.load_file(path), header))
    with pytest.raises(npl.InputError, match=cause):
        npl.load(path)


def test_no_reader_runs_code_from_a_file(tmp_path):
    payload = LeavesAMark(tmp_path / "mark")
    torch.save({"neuralpolar": payload}, tmp_path / "a")
    (tmp_path / "b").write_bytes(pickle.dumps(payload, protocol=2))
    np.savez(tmp_path / "c.npz", x=np.array([payload]), y=np.zeros(1))
    for read in npl.load, npl.load_code, read_checkpoint, npl.Capture.read:
        for name in "a", "b", "c.npz":
            with pytest.raises(npl.InputError):
                read(tmp_path / name)
    assert not payload.path.exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_code_comes_back_whole_however_an_editor_saved_it(encoding, tmp_path):
    code, path = npl.PolarCode(16, range(6, 16), "natural", "crc6", 2**63), tmp_path / "code.json"
    npl.save_code(code, path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert npl.load_code(path) == code


def test_a_code_that_lost_an_index_is_refused(tmp_path):
    path = tmp_path / "code.json"
    npl.save_code(npl.PolarCode(8, [5, 6, 7]), path)
    path.write_text(path.read_text().replace("5, ", ""))
    with pytest.raises(npl.InputError, match="says k=3"):
        npl.load_code(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_is_full(_):
        raise OSError("no space left")

    write_atomically(tmp_path / "file", "old")
    monkeypatch.setattr("os.fsync", disk_is_full)
    with pytest.raises(OSError, match="no space"):
        write_atomically(tmp_path / "file", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_target_that_cannot_be_written_is_named_in_the_error(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    for name, kind in ("file/target", NotADirectoryError), ("folder", IsADirectoryError):
        with pytest.raises(kind) as refusal:
            write_atomically(tmp_path / name, "new")
        assert refusal.value.filename == str(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "folder"]


def test_load_names_devices_as_the_other_functions_do():
    assert device_of(npl.load("ising-nsc", "auto")).type == as_device("auto").type
    with pytest.raises(npl.InputError, match="device='gpu' is unknown"):
        npl.load("ising-nsc", "gpu")
