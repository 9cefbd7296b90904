"""The erasure code across a file's frames."""

import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import FIXTURES

import neuralpolar as npl
from neuralpolar.transfer import erasure_code

pytestmark = pytest.mark.usefixtures("cli")
CONTENT = b"Any frames will do, if there are enough of them."


def code_of(size):
    n = 2 << (size - 1).bit_length()
    return npl.PolarCode(n, sorted(range(n), key=int.bit_count)[-size:])


def received(code, words, lost):
    logits = 8.0 * words - 4
    logits[list(lost)] = 0
    np.save("y.npy", logits)
    npl.decode_file(npl.Decoder(code, npl.models.LLR()), "y.npy", "back", overwrite=True)
    return Path("back").read_bytes()


def sent(code, content, redundancy):
    Path("file").write_bytes(content)
    done = npl.encode_file(code, "file", "x.npy", redundancy=redundancy, overwrite=True)
    words = np.load("x.npy")
    assert done.frames == len(words)
    return words


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(st.sampled_from([24, 60, 141, 600]), st.integers(0, 3000), st.integers(0, 99))
def test_any_tenth_of_the_frames_may_be_lost(size, length, seed):
    code, draws = code_of(size), random.Random(seed)
    words = sent(code, content := draws.randbytes(length), 0.15)
    assert received(code, words, draws.sample(range(len(words)), len(words) // 10)) == content


def test_so_may_the_start_or_the_end_or_a_part_of_every_block(monkeypatch):
    code, content = code_of(141), random.Random(0).randbytes(20_000)
    words = sent(code, content, 0.2)
    assert received(code, words, range(1, 250)) == received(code, words[:-250], []) == content
    with pytest.raises(npl.DamagedError, match=f"500 of its {len(words)} frames are missing"):
        received(code, words[:-300], range(50, 250))
    monkeypatch.setattr(erasure_code, "_MOST_SYMBOLS", 100)
    words = sent(code, content, 0.2)
    assert received(code, words, range(0, len(words), 7)) == content


def test_framing_version_2():
    code, words = code_of(128), np.unpackbits(np.load(FIXTURES / "framed-v2.npy"), axis=1)
    assert received(code, words, [0, 3, 5, 6]) == CONTENT
    assert (sent(code, CONTENT, 0.5) == words).all()


def test_messages_take_no_redundancy(cli):
    npl.save_code(code_of(8), "code.json")
    np.save("m.npy", np.zeros((2, 8)))
    run = cli("encode code.path=code.json source=m.npy target=x.npy redundancy=0.1")
    assert run.status == 1 and "redundancy is for a file" in run.err
