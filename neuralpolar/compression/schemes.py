"""How a chunk of a file becomes a payload. Each scheme is rebuilt from its stored settings alone.

The block lengths and the orders of bits here are part of the container's format.
"""

import base64
import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from scipy.special import entr

from neuralpolar.channels.memoryless import BSC
from neuralpolar.checks import Config, InputError, block_length, one_of, real_number, whole_number
from neuralpolar.codes.polar import PolarCode
from neuralpolar.compression.coded_oracle import CodedOracle
from neuralpolar.compression.construction import ranked_bits
from neuralpolar.compression.linear import SyndromeCode
from neuralpolar.compression.source import SymbolSource
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import DeviceLike
from neuralpolar.models.exact import analytic

CHUNK = 2**18
_BYTE_BLOCK, _BIT_BLOCK, _SYNDROME_BLOCK, _LIST_BLOCK = 2**10, 2**12, 2**14, 2**17
_LIST_SIZE, _CRC_BITS = 32, 32


class Scheme(ABC):
    needs_side, version = False, 1

    def __init__(self, settings: Config, backend: str, device: DeviceLike) -> None:
        self.settings, self.backend, self.device = settings, backend, device

    @abstractmethod
    def compress(self, chunk: bytes) -> bytes: ...

    @abstractmethod
    def decompress(self, payload: bytes, size: int, side: bytes) -> bytes: ...


class Bytes(Scheme):
    """Independent bytes, as eight levels of bits."""

    def __init__(self, settings: Config, backend: str, device: DeviceLike) -> None:
        super().__init__(settings, backend, device)
        counts = [whole_number("root", root, 0, 2**32) ** 2 for root in settings["roots"]]
        if len(counts) != 256 or not any(counts):
            raise InputError("roots needs 256 numbers, not all of them zero")
        total = sum(counts)
        source = SymbolSource.memoryless([count / total for count in counts])
        self._code = CodedOracle(source, _BYTE_BLOCK, backend, device)

    @staticmethod
    def settings_for(counts: np.ndarray) -> Config:
        """Store the square root of each byte's count, since the rest is noise."""
        return {"scheme": "bytes", "roots": [round(math.sqrt(count)) for count in counts.tolist()]}

    def compress(self, chunk: bytes) -> bytes:
        return self._code.compress(np.frombuffer(chunk, np.uint8))

    def decompress(self, payload: bytes, size: int, side: bytes) -> bytes:
        return self._code.decompress(payload, size).numpy().astype(np.uint8).tobytes()


class Bits(Scheme):
    """A hidden Markov chain of bits, each byte's most significant one first."""

    def __init__(self, settings: Config, backend: str, device: DeviceLike) -> None:
        super().__init__(settings, backend, device)
        source = SymbolSource(settings["table"])
        if (source.q, source.sides) != (2, 1):
            raise InputError("a file's law is for bits, without side information")
        self._code = CodedOracle(source, _BIT_BLOCK, backend, device)

    @staticmethod
    def settings_for(source: SymbolSource) -> Config:
        table = source.table.squeeze(2).numpy()
        short = np.reshape([float(f"{p:.5g}") for p in table.flat], table.shape)
        return {"scheme": "bits", "table": short.tolist()}

    def compress(self, chunk: bytes) -> bytes:
        return self._code.compress(_unpacked(chunk))

    def decompress(self, payload: bytes, size: int, side: bytes) -> bytes:
        return np.packbits(self._code.decompress(payload, 8 * size).numpy()).tobytes()


class Syndromes(Scheme):
    """Slepian-Wolf coding in a container of version 1, which stores its information set."""

    needs_side = True

    def __init__(self, settings: Config, backend: str, device: DeviceLike) -> None:
        super().__init__(settings, backend, device)
        n = block_length("n", whole_number("n", settings["n"], 1, _SYNDROME_BLOCK))
        sent = np.flatnonzero(_unpacked(base64.b64decode(settings["sent"])))
        self._code = SyndromeCode(_flips(settings["flip"]), n, sent)

    def compress(self, chunk: bytes) -> bytes:
        return np.packbits(self._code.compress(self._frames(chunk)).cpu().numpy()).tobytes()

    def decompress(self, payload: bytes, size: int, side: bytes) -> bytes:
        known, k = self._frames(side), len(self._code.info_set)
        syndromes = _unpacked(payload, len(known) * k).reshape(len(known), k)
        bits = self._code.decompress(known.new_tensor(syndromes), known, self.backend)
        return np.packbits(bits.cpu().numpy().ravel()[: 8 * size].reshape(8, size).T).tobytes()

    def _frames(self, chunk: bytes) -> torch.Tensor:
        planes, n = _unpacked(chunk).reshape(-1, 8).T.ravel(), self._code.n
        return torch.from_numpy(np.pad(planes, (0, -len(planes) % n))).view(-1, n).to(self.device)


class ListSyndromes(Scheme):
    """Slepian-Wolf coding in long blocks, with a list and a CRC.

    A syndrome is the frozen values under which the block is a codeword, and the similar file is
    that word after a binary symmetric channel. An interleaver breaks up wrong bytes.
    """

    needs_side, version = True, 2

    def __init__(self, settings: Config, backend: str, device: DeviceLike) -> None:
        super().__init__(settings, backend, device)
        n = whole_number("n", settings["n"], _CRC_BITS, _LIST_BLOCK)
        flip = real_number("flip", settings["flip"], 0, 0.5)
        free = ranked_bits(flip, n)[0][: whole_number("free", settings["free"], _CRC_BITS, n)]
        code = PolarCode(n, free, crc="crc32", matching="shorten", interleaver=0)
        model = analytic(BSC(max(flip, 1e-9))).to(device)
        self._decoder = Decoder(code, model, _LIST_SIZE, backend, adaptive=True)

    @staticmethod
    def settings_for(size: int, flip: float, target_fer: float) -> Config | None:
        """The fewest blocks that hold a chunk, or None if their syndromes would save nothing.

        The union bound of SC is above this list's FER by the square root of a block's entropy in
        bits, or by more. That is a rule from measurements, which `experiments/keys.py` repeats.
        """
        bits = 8 * min(size, CHUNK)
        n = -(-bits // -(-bits // _LIST_BLOCK))
        gain = max(1, n * float(entr([flip, 1 - flip]).sum()) / math.log(2)) ** 0.5
        bound = min(2, gain * target_fer / -(-8 * size // n))
        free = int((ranked_bits(flip, n)[1].cumsum() <= bound).sum())
        return {"scheme": "lists", "flip": flip, "n": n, "free": free} if free > _CRC_BITS else None

    def compress(self, chunk: bytes) -> bytes:
        return np.packbits(self._decoder.code.split(self._frames(chunk))[1].cpu().numpy()).tobytes()

    def decompress(self, payload: bytes, size: int, side: bytes) -> bytes:
        known, code = self._frames(side), self._decoder.code
        frozen = _unpacked(payload, len(known) * (code.n - code.k)).reshape(len(known), -1)
        bits = code.encode(self._decoder(known, frozen), frozen)
        return np.packbits(bits.cpu().numpy().T.ravel()[: 8 * size]).tobytes()

    def _frames(self, chunk: bytes) -> torch.Tensor:
        """The blocks take the bits in turn."""
        bits = _unpacked(chunk, 8 * len(chunk) + -8 * len(chunk) % (n := self._decoder.code.n))
        return torch.from_numpy(bits).view(n, -1).T.to(self.device)


_SCHEMES: dict[str, type[Scheme]] = {
    "bytes": Bytes,
    "bits": Bits,
    "syndromes": Syndromes,
    "lists": ListSyndromes,
}


def scheme_for(settings: Config, backend: str, device: DeviceLike) -> Scheme:
    return _SCHEMES[one_of("scheme", settings["scheme"], _SCHEMES)](settings, backend, device)


def _flips(flip: float) -> SymbolSource:
    flip = real_number("flip", flip, 0, 0.5)
    return SymbolSource.memoryless([[(1 - flip) / 2, flip / 2], [flip / 2, (1 - flip) / 2]])


def _unpacked(data: bytes, count: int | None = None) -> np.ndarray:
    """The bits of the bytes, with zeros at the end if `count` asks for more."""
    return np.unpackbits(np.frombuffer(data or bytes(count is not None), np.uint8), count=count)
