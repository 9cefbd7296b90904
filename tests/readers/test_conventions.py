"""Sets, soft values and CRCs in other tools' conventions."""

import re
import warnings
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch
from support import bits, outside_data, seeded

import neuralpolar as npl
from neuralpolar.codes.transform import reindexed

CHANNELS = npl.channels.AWGN(), npl.channels.BEC(0.3), npl.channels.Ising(), npl.channels.ISI(1)


def imported(path, values, format, **keys):
    """The information set, and the keys that a warning or an error advises."""
    np.savetxt(path, values, "%d")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            found = npl.import_code(path, format, **keys).info_set
        except npl.InputError as error:
            return None, str(error)
    return found, " ".join(str(own.message) for own in seen)


def mistakes(ranking, k):
    """What a file holds, and what the user says of it."""
    n, chosen = len(ranking), np.sort(ranking[:k])
    mask, flipped = np.isin(np.arange(n), chosen), reindexed(n, "bit_reversed")
    frozen, listed = np.flatnonzero(~mask), {"n": n, "index_base": 0}
    yield ranking[::-1], "best_first", {"k": k}
    yield flipped[ranking], "best_first", {"k": k}
    yield mask, "frozen_mask", {}
    yield mask[::-1], "info_mask", {}
    yield frozen, "info_indices", listed
    yield frozen + 1, "frozen_indices", listed
    yield chosen, "info_indices", listed | {"index_base": 1}
    if (mask[flipped] != mask).any():
        yield mask[flipped], "info_mask", {}


@pytest.fixture(scope="module")
def rankings():
    def ranked(channel, n):
        return npl.design_report(npl.models.analytic(channel), channel, n, 1, frames=3000).ranking

    return [ranked(channel, n) for channel in CHANNELS for n in (64, 256, 1024)]


def test_mistakes_are_caught_and_the_advice_mends_them(rankings, tmp_path):
    random, caught, mended = np.random.default_rng(0), [], []
    for ranking in rankings * 2:
        k = int(len(ranking) * random.uniform(0.1, 0.9))
        for values, format, keys in mistakes(ranking, k):
            _, told = imported(tmp_path / "a.txt", values, format, **keys)
            caught.append(bool(told))
            if "partial order" in told:
                advised = re.findall(r"(format|index_base|index_order)=(\w+)", told)
                options = ({key: int(own) if own.isdigit() else own} for key, own in advised)
                trials = (
                    imported(tmp_path / "a.txt", values, **{"format": format, **keys, **own})
                    for own in options
                )
                mended.append((tuple(sorted(ranking[:k])), "") in trials)
    assert np.mean(caught) >= 0.95 and np.mean(mended) >= 0.95


def assert_honest(ranking, path):
    n = len(ranking)
    assert not imported(path, ranking, "best_first", k=1)[1]
    for k in {*range(1, 12), *range(n - 11, n + 1), *range(1, n, n // 24)}:
        for base in 0, 1:
            assert not imported(path, ranking[:k] + base, "info_indices", n=n, index_base=base)[
                1
            ], k


@pytest.mark.long
def test_our_designs_and_reed_muller_are_accepted(rankings, tmp_path):
    weights = [own.bit_count() for own in range(128)]
    for ranking in *rankings, np.argsort(weights, kind="stable")[::-1]:
        assert_honest(ranking, tmp_path / "a.txt")


def test_outside_orders_and_sets_are_accepted(tmp_path):
    for path in outside_data("aff3ct").glob("*.pc"):
        assert_honest(np.array(path.read_text().split()[3:], int), tmp_path / "a.txt")
    for path in outside_data("sc-vectors").glob("*Avec*"):
        assert not imported(tmp_path / "a.txt", np.load(path).ravel(), "info_mask")[1]


def test_a_design_for_bursts_is_taken_once_its_order_is_stated(tmp_path):
    channel = npl.channels.GilbertElliott()
    code = npl.design_code(npl.models.analytic(channel), channel, 128, 48, frames=2000)
    keys = {"n": 128, "index_base": 0, "index_order": "natural"}
    assert imported(tmp_path / "a", code.info_set, "info_indices", **keys) == (code.info_set, "")


@pytest.mark.long
def test_shaped_deletion_and_sparse_designs_are_accepted(tmp_path):
    ising, deletion, bec = npl.channels.Ising(), npl.channels.Deletion(0.02), npl.channels.BEC()
    for model, channel, wrapping in [
        (npl.load("ising-shaped"), ising, None),
        (npl.models.analytic(deletion), deletion, None),
        (npl.models.analytic(bec), bec, npl.Splitting(16)),
    ]:
        for k in 6, 16, 32, 48:
            code = npl.design_code(model, channel, 64, k, frames=500, wrapping=wrapping)
            assert not imported(tmp_path / "a", code.info_set, "info_indices", n=64, index_base=0)[
                1
            ]


def test_hard_bits_and_probabilities_are_noticed():
    code = npl.PolarCode(64, range(32, 64))
    for y, cause in (bits(4, 64), "only 0 and 1"), (torch.rand(4, 64), "like probabilities"):
        with pytest.raises(npl.InputError, match=cause):
            npl.Decoder(code, npl.models.LLR())(y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        npl.Decoder(code, npl.models.LLR())(2 * bits(4, 64) - 1)
        npl.Decoder(code, npl.models.analytic(npl.channels.BSC()))(bits(4, 64))


@pytest.mark.parametrize(
    ("crc", "sign", "order", "advice"),
    [
        ("crc11", 1, "natural", None),
        (None, 1, "natural", None),
        ("crc11", -1, "natural", "positive_means=0"),
        ("crc11", -1, "bit_reversed", "positive_means=0 and code.order=bit_reversed"),
        (None, 1, "bit_reversed", "code.order=bit_reversed"),
    ],
)
def test_the_other_sign_or_bit_order_is_named(crc, sign, order, advice, cli):
    channel = npl.channels.AWGN(0.3)
    code = npl.design_code(npl.models.LLR(), channel, 128, 50, crc=crc, method="gaussian")
    npl.save_code(npl.PolarCode(128, code.info_set, "natural", crc), "code.json")
    sent = npl.PolarCode(128, code.info_set, order, crc).encode(messages := bits(20, 50))
    np.save("y.npy", sign * channel.logits(channel(sent, seeded())))
    line = "decode code.path=code.json decoder=llr source=y.npy overwrite=true out=a"
    told = cli(f"{line} target=u.npy").err
    assert f"with {advice}\n" in told if advice else not told
    assert not cli(f"{line} target=u.npy {(advice or '').replace(' and', '')}").err
    assert (np.load("u.npy") == messages.numpy()).all()


def test_a_file_with_the_other_sign_is_named(cli):
    npl.save_code(code := npl.PolarCode(128, range(64, 128)), "code.json")
    Path("a").write_text("Hello")
    npl.encode_file(code, "a", "x.npy")
    np.save("y.npy", 4.0 - 8 * np.load("x.npy"))
    run = cli("decode code.path=code.json decoder=llr source=y.npy target=b")
    assert run.status == 1 and run.err.endswith("pass their CRC with positive_means=0\n")


@pytest.mark.parametrize(
    ("printed", "length"), [(0x1021, 16), (0x8005, 16), (0x04C11DB7, 32), (0x864CFB, 24), (0x9B, 8)]
)
def test_a_crc_as_catalogues_print_it(printed, length, tmp_path):
    with pytest.raises(npl.InputError, match=f"{printed:#x}/{length}"):
        npl.CRC(printed)
    short = npl.CRC(printed, printed.bit_length() - 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert short.polynomial == printed
        assert npl.CRC(printed, length) == npl.CRC(printed | 1 << length)
        assert npl.PolarCode(64, range(64), crc=f"{printed:#x}/{length}").k == 64 - length
        npl.save_code(npl.PolarCode(64, range(64), crc=short), tmp_path / "a.json")
        assert npl.load_code(tmp_path / "a.json").crc == short


def test_the_check_value_of_xmodem():
    message = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert np.packbits(npl.CRC(0x1021, 16).checksum(message)).tobytes().hex() == "31c3"


@pytest.mark.parametrize("crc", [None, "crc6"])
def test_the_advice_on_a_bit_reversed_mask_gives_the_other_tools_messages(crc, tmp_path):
    weights = [sum(2 ** ((5 - j) / 4) for j in range(6) if i >> j & 1) for i in range(64)]
    mask, u = np.isin(np.arange(64), np.argsort(weights)[-32:]), np.zeros((50, 64), int)
    np.savetxt(path := tmp_path / "mask.txt", mask, "%d")
    with pytest.raises(npl.InputError) as told:
        npl.import_code(path, "info_mask")
    advice = dict(re.findall(r"(\w*order)=(bit_reversed)", str(told.value)))
    npl.save_code(npl.import_code(path, "info_mask", crc=crc, **advice), tmp_path / "code.json")
    code = npl.load_code(tmp_path / "code.json")
    sent = np.random.default_rng(0).integers(2, size=(50, code.k))
    u[:, mask] = np.hstack([sent, code.crc.checksum(sent)]) if crc else sent
    x = u @ reduce(np.kron, [np.array([[1, 0], [1, 1]])] * 6) % 2
    assert (code.encode(sent).numpy() == x).all()
    for backend, size in ("auto", 1), ("auto", 4), ("torch", 2):
        decoded = npl.Decoder(code, npl.models.LLR(), size, backend).checked(8.0 * x - 4)
        assert (decoded.message.numpy() == sent).all() and decoded.passed.all()
