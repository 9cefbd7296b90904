import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neuralpolar as npl
from neuralpolar.codes.crc import as_crc

# The powers of D, as 3GPP TS 38.212 and IEEE 802.3 list them.
POWERS = {
    "crc6": [6, 5, 0],
    "crc11": [11, 10, 9, 5, 0],
    "crc16": [16, 12, 5, 0],
    "crc24a": [24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0],
    "crc24b": [24, 23, 6, 5, 1, 0],
    "crc24c": [24, 23, 21, 20, 17, 15, 13, 12, 8, 4, 2, 1, 0],
    "crc32": [32, 26, 23, 22, 16, 12, 11, 10, 8, 7, 5, 4, 2, 1, 0],
}


@pytest.mark.parametrize("name", POWERS)
def test_named_polynomials_follow_the_standards(name):
    assert as_crc(name).polynomial == sum(2**power for power in POWERS[name])


@pytest.mark.parametrize(
    ("name", "check"), [("crc16", 0x31C3), ("crc24a", 0xCDE703), ("crc24b", 0x23EF52)]
)
def test_catalogued_check_values(name, check):
    message = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert int("".join(map(str, as_crc(name).checksum(message).tolist())), 2) == check


@given(st.lists(st.integers(0, 1), max_size=80), st.integers(1, 2**40))
def test_checksum_equals_long_division(message, half):
    crc = npl.CRC(2 * half + 1, half.bit_length())
    assert crc.checksum(message).tolist() == oracles.crc_by_long_division(message, crc.polynomial)


def test_unusable_crcs_are_refused():
    with pytest.raises(npl.InputError, match="no constant term"):
        npl.CRC(0x8810)
    with pytest.raises(npl.InputError, match="crc24c"):
        as_crc("crc24")
