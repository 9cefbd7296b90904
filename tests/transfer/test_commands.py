"""encode, transmit and decode."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from support import FIXTURES, bits, peak_memory

import neuralpolar as npl
from neuralpolar.devices import default_device

AGAIN = "out=run overwrite=true"


@pytest.fixture
def code(cli):
    channel = npl.channels.AWGN(0.5)
    made = npl.design_code(npl.models.analytic(channel), channel, 512, 203, method="gaussian")
    npl.save_code(made, "code.json")
    return made


def sent(cli, content):
    Path("file").write_bytes(content)
    cli(f"encode code.path=code.json source=file target=x.npy {AGAIN}").result("run")
    return np.load("x.npy")


def decoded(cli, x, options=""):
    np.save("y.npy", 2.0 * x - 1)
    return cli(f"decode code.path=code.json decoder=llr source=y.npy target=back {options} {AGAIN}")


@pytest.mark.parametrize("size", [0, 1, 20_000])
def test_a_file_crosses_the_ising_channel_with_a_shipped_model(size, cli):
    channel = npl.channels.Ising()
    npl.save_code(
        npl.design_code(npl.models.analytic(channel), channel, 1024, 288, frames=2000), "c.json"
    )
    Path("file").write_bytes(
        content := np.random.default_rng(0).bytes(size // 2).ljust(size, b"\0")
    )
    coding = f"code.path=c.json checkpoint=ising-trellis {AGAIN}"
    cli(f"encode source=file target=x.bin {coding}").result("run")
    cli(f"transmit channel=ising source=x.bin target=y.bin {AGAIN}").result("run")
    assert cli(f"decode source=y.bin target=back {coding}").result("run")["exact"]
    assert Path("back").read_bytes() == content
    assert np.load("x.bin").mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("n", "k"), [(4, 1), (16, 13), (32, 17), (64, 49)])
def test_a_file_survives_any_size_of_code(n, k, cli):
    npl.save_code(npl.PolarCode(n, range(n - k, n), frozen_seed=1), "code.json")
    decoded(cli, sent(cli, b"polar" * 9)).result("run")
    assert Path("back").read_bytes() == b"polar" * 9


def test_damage_is_named_and_nothing_is_written(cli, code):
    x = sent(cli, bytes(2000))
    noisy, swapped = x.copy(), x.copy()
    noisy[[0, 7, 8, 50]], swapped[[3, 4]] = bits(4, 512), x[[4, 3]]
    last = 223 if default_device() == "cpu" else 543  # it stops with a batch
    for broken, cause in [
        (noisy, "frame(s) 0, 7-8, 50 "),
        (swapped, "frame(s) 3-4 "),
        (x[:-1], "ends after 94 frames"),
        (bits(999, 512).numpy(), f"stopped after frame {last}; is this the right code"),
    ]:
        run = decoded(cli, broken)
        assert run.status == 1 and cause in run.err
        assert json.loads(Path("run/result.json").read_text())["exact"] is False
        assert not list(Path().glob("*back*"))


def test_the_digest_catches_what_no_crc_does(cli):
    npl.save_code(npl.PolarCode(8, range(8)), "code.json")
    x = sent(cli, b"polar")
    x[14, 0] ^= 1
    assert "checksum is wrong" in decoded(cli, x).err


def test_a_recording_may_be_one_series_that_starts_early_and_runs_on(cli, code):
    x = sent(cli, b"1,2\n" * 99)
    series = np.concatenate([np.zeros(5), 2.0 * x.ravel() - 1, np.ones(2000)])
    series.astype(np.complex64).tofile("y.cf32")
    cli("decode code.path=code.json decoder=llr source=y.cf32 skip=5 target=a.csv out=a").result(
        "a"
    )
    assert Path("a.csv").read_bytes() == b"1,2\n" * 99


def test_messages_pass_through_text_and_matlab_files(cli, code):
    np.savetxt("u.csv", messages := bits(40, code.k).numpy(), "%d", ";")
    coding = f"code.path=code.json {AGAIN}"
    cli(f"encode source=u.csv target=x.mat {coding}").result("run")
    assert (loadmat("x.mat")["x"] == code.encode(messages).numpy()).all()
    channel = "channel=awgn channel.noise_var=0.3"
    cli(f"transmit {channel} source=x.mat target=y.tsv {AGAIN}").result("run")
    np.save("llr.npy", 2 / 0.3 * np.loadtxt("y.tsv").T)
    for how in (
        f"{channel} source=y.tsv",
        "decoder=llr positive_means=0 source=llr.npy transpose=true",
    ):
        cli(f"decode {how} target=back.npz {coding}").result("run")
        assert (np.load("back.npz")["messages"] == messages).all()


@pytest.mark.long
def test_memory_does_not_grow_with_the_file(cli, code, monkeypatch):
    """NumPy and Python report their memory to tracemalloc, and all file content passes them."""
    monkeypatch.setattr("neuralpolar.transfer.sending.BITS_AT_ONCE", 2**16)
    coding = f"code.path=code.json {AGAIN}"

    def send(size):
        Path("file").write_bytes(bytes(size))
        cli(f"encode source=file target=x.npy {coding}").result("run")
        cli(f"transmit channel=bec channel.p=0.1 source=x.npy target=y.npy {AGAIN}").result("run")
        cli(f"decode channel=bec source=y.npy target=back {coding}").result("run")

    send(10)
    small, large = peak_memory(lambda: send(10_000)), peak_memory(lambda: send(100_000))
    assert large - small < Path("x.npy").stat().st_size / 2


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("encode source=file target=y.npy", "y.npy exists"),
        ("encode source=file target=file overwrite=true", "is also an input"),
        ("encode source=y.npy target=new", "not rows of k=203 bits; to send the file"),
        ("decode source=y.npy target=new", "say what to decode with"),
        ("decode source=y.npy target=new decoder=llr", "512 symbols in a frame"),
        ("decode source=y.npy target=new checkpoint=ising-shaped", "does not fit ising-shaped"),
    ],
)
def test_refusals_leave_every_file_alone(line, cause, cli, code):
    Path("file").write_text("text")
    np.save("y.npy", np.zeros((3, 100)))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = cli(f"{line} code.path=code.json")
    assert run.status == 1 and cause in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_version_1_framing(cli):
    line = f"code.path={FIXTURES}/systematic-code-v2.json source={FIXTURES}/framed-v1.txt"
    cli(f"decode {line} channel=bsc target=back out=a").result("a")
    assert Path("back").read_bytes() == b"Framing, version 1\n"
