"""Compressed files: exact, or refused."""

import json
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from support import FIXTURES, peak_memory, seeded

import neuralpolar as npl
from neuralpolar.compression import SymbolSource, compress_file, decompress_file
from neuralpolar.compression.construction import ranked_bits
from neuralpolar.compression.container import Header
from neuralpolar.compression.schemes import CHUNK

BURSTS = SymbolSource.gilbert_elliott()


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def skewed(size):
    return np.random.default_rng(0).binomial(255, 0.02, size).astype(np.uint8).tobytes()


def flipped(content, share):
    flips = np.packbits(np.random.default_rng(1).random(8 * len(content)) < share)
    return (np.frombuffer(content, np.uint8) ^ flips).tobytes()


def round_trip(content, **options):
    with TemporaryDirectory() as folder:
        plain, packed, back = (Path(folder, name) for name in "abc")
        plain.write_bytes(content)
        sizes = compress_file(plain, packed, **options)
        assert decompress_file(packed, back, plain) == sizes
        assert back.read_bytes() == content
        assert sizes.compressed == packed.stat().st_size <= len(content) + 37
        return packed.read_bytes()


@given(st.binary(max_size=40), st.integers(1, 500), st.sampled_from([None, BURSTS]))
@example(b"", 1, None)
@example(b"a", 1, None)
@example(b"\xff", 5000, BURSTS)
@example(noise(5000), 1, None)
def test_any_content_comes_back_and_hardly_grows(pattern, repeats, law):
    round_trip(pattern * repeats, law=law)


@pytest.mark.parametrize("size", [0, 1, 300, 1001])
def test_syndromes_of_any_length(size):
    round_trip(noise(size), scheme="syndrome")


def test_sizes_are_near_the_entropy_and_do_not_depend_on_the_threads():
    content, threads = skewed(3 * CHUNK + 5), torch.get_num_threads()
    shares = np.bincount(np.frombuffer(content, np.uint8)) / len(content)
    try:
        torch.set_num_threads(3)
        packed = round_trip(content)
    finally:
        torch.set_num_threads(threads)
    assert packed == round_trip(content)
    entropy = len(content) * SymbolSource.memoryless(shares).entropy / 8
    assert entropy < len(packed) < entropy + 300
    assert len(round_trip(bytes(CHUNK))) < 150
    assert len(round_trip(bytes(CHUNK) + noise(CHUNK), law=BURSTS)) < 1.04 * CHUNK


@pytest.mark.long
def test_ten_times_the_file_needs_the_same_memory(tmp_path):
    def there_and_back():
        compress_file(tmp_path / "a", tmp_path / "b", overwrite=True)
        decompress_file(tmp_path / "b", tmp_path / "c", overwrite=True)

    def peak(size):
        (tmp_path / "a").write_bytes(skewed(size))
        return peak_memory(there_and_back)

    least = 2 * torch.get_num_threads() * CHUNK
    round_trip(skewed(999))
    assert peak(10 * least) < 1.2 * peak(least)


@pytest.mark.parametrize("content", [skewed(300), noise(20)], ids=["coded", "stored"])
def test_every_flip_cut_and_addition_is_refused_and_nothing_is_written(content, tmp_path):
    packed, file = round_trip(content), tmp_path / "packed"
    flips = (packed[:i] + bytes([b ^ 1 << i % 8]) + packed[i + 1 :] for i, b in enumerate(packed))
    for damaged in [*flips, *(packed[:i] for i in range(len(packed))), packed + b"\0"]:
        file.write_bytes(damaged)
        with pytest.raises(
            npl.InputError, match=r"packed (is damaged|is not a|has compressed|.*version)"
        ):
            decompress_file(file, tmp_path / "back")
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    "settings",
    [
        None,
        {"scheme": "bytes", "roots": [1] * 256},
        {"scheme": "bytes", "roots": 5},
        {"scheme": "bits", "table": [[[0.5], [None]]]},
        {"scheme": "syndromes", "flip": 0.1, "n": 2**40, "sent": ""},
        {"_target_": "os.system"},
    ],
)
def test_an_absurd_header_with_a_right_checksum_is_refused(settings, tmp_path):
    (tmp_path / "a").write_bytes(Header(2**62, b"", settings).packed())
    with pytest.raises(npl.InputError, match="is damaged"):
        decompress_file(tmp_path / "a", tmp_path / "b")


def test_slepian_wolf_coding_through_the_commands(cli):
    content = noise(4000)
    for name, share in ("a", 0), ("close", 0.01), ("far", 0.1):
        Path(name).write_bytes(flipped(content, share))
    Path("short").write_bytes(content[1:])
    result = cli("compress source=a target=b scheme=syndrome out=c").result("c")
    assert 0.081 < result["compressed_bytes"] / 4000 < 0.5
    for side, message in [
        ("side=far", "side=far differs too much"),
        ("side=short", "has 3999 bytes, but the original had 4000"),
        ("", "add side=FILE"),
    ]:
        run = cli(f"decompress source=b target=back {side} out=d")
        assert (run.status, run.err.count("\n")) == (1, 1) and message in run.err
        assert not Path("back").exists()
    cli("decompress source=b target=back side=close scheme=syndrome out=d").result("d")
    assert Path("back").read_bytes() == content


@pytest.mark.parametrize("law", ["bytes", "gilbert_elliott", "law.json", "learned steps=100"])
def test_each_law_through_the_commands(law, cli):
    content = np.packbits(BURSTS.sample(1, 2**19, seeded())[0].numpy()).tobytes()
    Path("a").write_bytes(content)
    Path("law.json").write_text(json.dumps(BURSTS.table.tolist()))
    result = cli(f"compress source=a target=b law={law} out=c").result("c")
    assert result["compressed_bytes"] / len(content) < (0.26 if law == "bytes" else 0.23)
    cli("decompress source=b target=back out=d").result("d")
    assert Path("back").read_bytes() == content


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("target=a", "is also an input"),
        ("target=b side=a", "side is for decompress alone"),
        ("target=b flip=0.1", "flip is for scheme=syndrome"),
        ("target=b states=2", "states is for law=learned"),
        ("target=b law=zipf", "neither a file nor"),
        ("target=b law=[[[0.5],[0.6]]]", "sum to 1"),
        ("target=b scheme=syndrome flip=0.7", "flip=0.7 is out of range"),
    ],
)
def test_bad_settings_are_named(keys, message, cli):
    Path("a").write_bytes(b"content")
    run = cli(f"compress source=a {keys}")
    assert run.status == 1 and message in run.err and not Path("b").exists()


def test_version_2(tmp_path):
    folder = FIXTURES / "compressed-v2"
    decompress_file(folder / "lists.nplz", tmp_path / "back", folder / "side")
    compress_file(tmp_path / "back", tmp_path / "again", "syndrome", flip=0.02)
    assert (tmp_path / "back").read_bytes() == (folder / "content").read_bytes()
    assert (tmp_path / "again").read_bytes() == (folder / "lists.nplz").read_bytes()


@pytest.mark.parametrize("n", [64, 41])
def test_the_ranking_for_syndromes_has_the_simulated_errors(n):
    channel, (ranked, errors) = npl.channels.BSC(1 / 17), ranked_bits(1 / 17, n)
    model = npl.models.analytic(channel)
    measured = npl.design_report(
        model, channel, n, 1, frames=40_000, matching="shorten"
    ).bit_channels
    assert np.exp(measured.log_error[ranked]) == pytest.approx(errors, rel=0.1, abs=0.002)


@pytest.mark.long
@pytest.mark.parametrize(("size", "most"), [(13_250, 1.3), (40_000, 1.4)])
def test_a_key_takes_little_more_than_its_entropy_and_a_failure_shows(size, most, tmp_path):
    random, (key, side, packed) = np.random.default_rng(0), (tmp_path / name for name in "abc")
    key.write_bytes(noise(size))
    sizes = compress_file(key, packed, "syndrome", flip=0.036, target_fer=0.01)
    assert sizes.compressed / size < most * 0.2236
    for flip in 0.036, 0.06:
        flips = np.packbits(random.random(8 * size) < flip)
        side.write_bytes((np.frombuffer(noise(size), np.uint8) ^ flips).tobytes())
        with (
            nullcontext()
            if flip < 0.05
            else pytest.raises(npl.InputError, match="differs too much")
        ):
            decompress_file(packed, tmp_path / "back", side, overwrite=True)
        assert (tmp_path / "back").read_bytes() == noise(size)
