"""Exported libraries against the Python encoder and decoder, on frames that export has not seen."""

import ctypes
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, bits, seeded

import neuralpolar as npl
from neuralpolar import channels
from neuralpolar.exporting import native
from neuralpolar.models import LLR, analytic

AWGN, ISING = channels.AWGN(0.7), channels.Ising()
GUARD = 256


class Library:
    """It gives the library a dirty, unaligned workspace, and looks for writes beyond any array."""

    def __init__(self, path, name="rx"):
        self.functions, self.name = ctypes.CDLL(str(path)), name
        header = Path(path).with_suffix(".h").read_text()
        self.k, self.length, self.inputs = map(int, re.findall(r"#define \w+ (\d+)", header))

    def call(self, function, source, *widths):
        size = getattr(self.functions, f"{self.name}_workspace_bytes")()
        sizes = [*(len(source) * width for width in widths), size]
        arrays = [np.full(size + 2 * GUARD + 1, 255, np.uint8)[1:] for size in sizes]
        source = np.ascontiguousarray(source)
        pointers = (ctypes.c_void_p(array.ctypes.data + GUARD) for array in arrays)
        function = getattr(self.functions, f"{self.name}_{function}")
        assert not function(
            ctypes.c_void_p(source.ctypes.data), ctypes.c_size_t(len(source)), *pointers
        )
        assert all((np.r_[array[:GUARD], array[-GUARD:]] == 255).all() for array in arrays)
        return [
            a[GUARD:-GUARD].reshape(len(source), w) for a, w in zip(arrays, widths, strict=False)
        ]

    def encode(self, messages):
        return self.call("encode", messages.byte().numpy(), self.length)[0]

    def decode(self, y):
        y = torch.view_as_real(y) if y.is_complex() else y
        assert y[:1].numel() in (0, self.inputs)
        function = "decode_int8" if y.dtype == torch.int8 else "decode"
        return np.hstack(self.call(function, y.numpy(), self.k, 1))


def in_python(decoder, y):
    decoded = decoder.checked(y)
    return torch.cat([decoded.message, decoded.passed[:, None]], 1).numpy()


def check(decoder, channel, path, frames=300, **options):
    library = Library(npl.export(decoder, path / "rx.so", **options).path)
    decoder.backend, messages = "torch", bits(frames, decoder.code.k, seed=5)
    messages[7] = 0
    words = decoder.code.encode(messages)
    for count in 1, 17, frames:
        np.testing.assert_array_equal(library.encode(messages[:count]), words[:count])
    y = channel(words, generator=seeded(6))
    y = y if y.is_complex() else y.float()
    y[3], y[4, 1:] = 0, 0  # silence
    theirs, ours = library.decode(y), in_python(decoder, y)
    is_right = (ours[:, :-1] == messages.numpy()).all(1)
    assert is_right.mean() > 0.3
    assert (theirs == ours).all(1)[is_right].mean() >= 0.98
    is_tied = decoder.model.alphabet_size or getattr(decoder.model, "is_rounded", False)
    assert (theirs == ours).all(1).mean() >= (0.8 if is_tied else 0.97)
    np.testing.assert_array_equal(theirs[3:5, -1], ours[3:5, -1])
    few = np.vstack([library.decode(y[rows]) for rows in (slice(5, 6), slice(6, 9), slice(9, 30))])
    assert (few == theirs[5:30]).all(1).mean() >= 0.9

    broken = y.clone()
    broken[[1, -1], -1], broken[2, 0] = torch.nan, torch.inf
    spoilt = library.decode(broken)
    assert not spoilt[[1, -1]].any() and not library.decode(broken[1:2]).any()
    assert (spoilt == theirs).all(1)[5:-1].mean() >= 0.97
    return library, y


def soft(x, generator):
    return analytic(AWGN).logits(AWGN(x, generator=generator))


def plain(n=128, **options):
    order = np.array([index for index in npl.codes.nr.RELIABILITY if index < n])
    return npl.PolarCode(n, order[n // 2 :], **{"order": "natural"} | options)


@pytest.mark.long
def test_the_manuals_c_program(cli):
    page = (ROOT / "docs/deploying.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    Path("link.c").write_text(re.search(r"```c\n(.*?)```", page, re.DOTALL)[1])
    command = re.search(r"^cc link.c .*$", page, re.MULTILINE)[0]
    printed = subprocess.run(command, shell=True, check=True, capture_output=True, text=True)
    assert printed.stdout == "passed: 1, message: the same\n"
    subprocess.run(["g++", "-fsyntax-only", "-Wall", "-Werror", "-x", "c++", "rx.h"], check=True)
    needed = subprocess.check_output(["readelf", "-d", "rx.so"], text=True)
    assert set(re.findall(r"NEEDED.*\[(\w+)", needed)) <= {"libc", "libm"}
    symbols = subprocess.check_output(["nm", "-Du", "rx.so"], text=True)
    assert not re.search("alloc|free|Py|numba|NRT", symbols)

    library, decoder = Library("./rx.so"), names["decoder"]
    decoder.backend = "torch"
    y = soft(decoder.code.encode(bits(150, library.k)), seeded())
    with ThreadPoolExecutor(4) as threads:
        for decoded in threads.map(library.decode, [y] * 8):
            np.testing.assert_array_equal(decoded, in_python(decoder, y))
    assert library.decode(y[:0]).size == 0
    pointer = ctypes.c_void_p(y.data_ptr())
    assert library.functions.rx_decode(pointer, ctypes.c_size_t(1), None, None, pointer) == 1
    with pytest.raises(AssertionError):
        library.encode(2 * bits(3, library.k))


@pytest.mark.long
@pytest.mark.parametrize("rule", ["minsum", "minsum8"])
def test_min_sum_from_floats_and_from_bytes(rule, tmp_path):
    decoder = npl.Decoder(plain(1024, crc="crc6"), LLR(rule, positive_means=0))
    library, y = check(decoder, lambda x, generator: -soft(x, generator), tmp_path, 600)
    steps = (y * 8).round().clamp(-128, 127).to(torch.int8)
    steps[9, :700] = 0
    for rows in slice(None), slice(8, 10):
        theirs, ours = library.decode(steps[rows]), in_python(decoder, steps[rows])
        assert (theirs == ours).all(1).mean() >= 0.97 or len(ours) == 2
        np.testing.assert_array_equal(theirs[:, -1][:10], ours[:, -1][:10])


def designed(model, channel, n, k, size=1, **options):
    model = npl.load(model) if isinstance(model, str) else model or analytic(channel)
    code = npl.design_code(model, channel, n, k, frames=400, **options)
    return npl.Decoder(code, model, size), channel


def learned(channel, kind, n, k, size=1):
    run = npl.train(channel, kind, steps=20, test_frames=8, validation_frames=4)
    return designed(run.model, channel, n, k, size)


def smeared(x, generator):
    symbols = channels.QAM(16, esn0_db=16)(x, generator=generator)
    return (symbols + 0.3j * symbols.roll(1, -1)) * 40 + 7


ODD_SET = [3, 5, 10, 12, 13, 15, 19, 22, 23, 27, 29, 30, 31]
SUMS = {20: [3, 10], 24: [13, 20], 28: [5, 27]}
KINDS = {
    "adaptive PAC": lambda: (
        npl.Decoder(plain(crc="crc16", convolution=0o133), LLR(), 20, adaptive=True),
        soft,
    ),
    "systematic": lambda: (
        npl.Decoder(npl.PolarCode(32, ODD_SET, frozen_seed=1, systematic=True), analytic(AWGN)),
        AWGN,
    ),
    "constraints": lambda: (
        npl.Decoder(npl.PolarCode(32, ODD_SET, constraints=SUMS), analytic(channels.BEC(0.2)), 4),
        channels.BEC(0.2),
    ),
    "5G in two words": lambda: (npl.Decoder(npl.NRCode(363, 1101), LLR("minsum"), 8), soft),
    "5G on Ising": lambda: (
        npl.Decoder(npl.NRCode(5, 140, "downlink", 77), analytic(ISING), 16, crc_paths=8),
        ISING,
    ),
    "trellis of any length": lambda: designed("ising-trellis", ISING, 100, 20),
    "nsc of any length": lambda: designed("ising-nsc", ISING, 100, 20, 4, crc="crc6"),
    "16 states": lambda: designed(None, channels.ISI(4), 64, 40),
    "least squares": lambda: designed("isi6-trellis", channels.ISI(6), 64, 40),
    "shaped QAM": lambda: designed(None, channels.QAM(64, esn0_db=13), 150, 80, 8, mean_power=0.4),
    "equaliser": lambda: learned(smeared, "nsc", 64, 48),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_other_codes_and_models(kind, tmp_path):
    check(*KINDS[kind](), tmp_path)


@pytest.mark.long
def test_the_command_writes_an_object_file_under_any_name(cli):
    npl.save_code(plain(64), "code.json")
    line = 'export code.path=code.json decoder=llr cpu=x86-64 target=5g-*"é.o out=run'
    assert cli(line).result("run")["header"] == '5g-*"é.h'
    assert "int rx_5g_____encode(" in Path('5g-*"é.h').read_text()
    assert "exists" in cli(line.replace("=run", "=again")).err
    sections = subprocess.check_output(["size", '5g-*"é.o'], text=True).splitlines()[1].split()
    assert sections[1:3] == ["0", "0"]  # nothing that can be written to


@pytest.mark.long
def test_any_processor_of_this_architecture(tmp_path):
    check(npl.Decoder(plain(64), LLR(), 2), soft, tmp_path, cpu="native")
    assert npl.export(npl.Decoder(plain(8), LLR()), tmp_path / "b.o", cpu="knl").agreement > 0.99


def test_a_library_that_disagrees_is_not_written(tmp_path, monkeypatch):
    def results(self, messages, y):
        words = decoder.code.encode(messages).numpy()
        return {"bits": words, "message": 1 - messages, "passed": messages[:, 0] > 0}, 1

    monkeypatch.setattr(native.NativeLibrary, "_built", lambda *_: None)
    monkeypatch.setattr(native.NativeLibrary, "content", lambda _: b"")
    monkeypatch.setattr(native.NativeLibrary, "results", results)
    with pytest.raises(npl.InputError, match="was not written"):
        npl.export(decoder := npl.Decoder(plain(32), LLR()), tmp_path / "rx.so")
    assert not list(tmp_path.iterdir())


def test_what_a_library_cannot_hold_is_refused_with_the_reason(tmp_path):
    code, process = npl.PolarCode(16, range(8, 16)), npl.InputProcess.markov(0.3)
    decoder = npl.Decoder(code, LLR())
    shaped = npl.ShapedCode(16, [15], process), analytic(ISING, process)
    sparse = npl.PolarCode(16, [15], wrapping=npl.Splitting(4))
    (tmp_path / "taken.h").write_text("mine")
    for subject, name, options, cause in [
        (npl.BeliefPropagation(code, LLR()), "rx.so", {}, "belief propagation"),
        (npl.Decoder(*shaped), "rx.so", {}, "input process"),
        (npl.Decoder(sparse, LLR()), "rx.so", {}, "max_column_weight"),
        (npl.Decoder(code, analytic(channels.ISI(6))), "rx.so", {}, "32 states"),
        (npl.Decoder(code, analytic(channels.Deletion())), "rx.o", {}, "deletions"),
        (LLR(), "rx.so", {"n": 8}, "needs a code"),
        (decoder, "rx.dll", {}, "use .so, .o or .onnx"),
        (decoder, "rx.onnx", {"cpu": "native"}, "for a native library"),
        (decoder, "rx.so", {"cpu": "pentium9"}, "cpu=pentium9 is no processor"),
        (decoder, "rx.so", {"cpu": "a;b"}, "no name of a processor"),
        (decoder, "taken.so", {}, "taken.h exists"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            npl.export(subject, tmp_path / name, **options)
    assert [file.name for file in tmp_path.iterdir()] == ["taken.h"]
