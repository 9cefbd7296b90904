"""What a paper would call our decoders, channels and parameters."""

import re

from neuralpolar.checks import Config
from neuralpolar.evaluation.comparison import ErrorRate
from neuralpolar.formats.descriptions import title

_AXES = {
    "N": "Block length N",
    "K": "Message bits K",
    "L": "List size L",
    "ebn0_db": "Eb/N0 (dB)",
    "esn0_db": "Es/N0 (dB)",
    "snr_db": "SNR (dB)",
    "noise_var": "Noise variance",
    "memory": "Channel memory",
    "order": "Constellation size",
    "doppler": "Normalised Doppler spread",
    "block": "Symbols per fade",
    "insertion": "Insertion probability",
    "deletion": "Deletion probability",
    "substitution": "Substitution probability",
}
_MEANINGS_OF_P = {"BSC": "Crossover", "BEC": "Erasure", "Deletion": "Deletion"}
_DECODERS = {
    "sct": "Exact trellis",
    "segmented": "Block by block",
    "equalised": "BCJR equaliser",
    "bp": "BP",
    "ldpc": "5G LDPC",
    "neural_trellis": "Neural trellis",
    "neural_drift": "Neural drift",
    "nsc": "NSC",
    "mine": "MINE",
    "Trellis": "Exact trellis",
}
_CHANNELS = {"MANoise": "Moving-average noise", "OFDMLink": "OFDM"}


def axis_label(key: str, channel: Config) -> str:
    if key == "p" and (meaning := _MEANINGS_OF_P.get(title(channel).partition(",")[0])):
        return f"{meaning} probability"
    return _AXES.get(key, key.replace("_db", " (dB)").replace("_", " "))


def setting_label(key: str, value: object) -> str:
    """A channel's setting as a paper would write it, such as "Eb/N0 = 2 dB"."""
    name, is_in_db, _ = _AXES.get(key, key.replace("_", " ")).partition(" (dB)")
    return f"{name} = {value} dB" if is_in_db else f"{name.lower()} = {value}"


def channel_label(channel: Config) -> str:
    kind, *settings = title(channel).split(", ")
    if kind.startswith("capture"):
        return title(channel).replace("capture", "Recording", 1)
    spaced = re.sub("(?<=[a-z])[A-Z]", lambda match: f" {match[0].lower()}", kind)
    name = _CHANNELS.get(kind) or spaced
    return ", ".join([name, *(setting_label(*setting.split("=")) for setting in settings)])


def decoder_label(row: ErrorRate, longest_list: int, names_the_list: bool) -> str:
    """A decoder as a paper would name it, such as "CA-SCL, L = 8", after a user's own label."""
    is_classical = row.label in ("sc", "LLR")
    parts = [] if is_classical else [_DECODERS.get(row.label, row.label)]
    if longest_list > 1:
        parts.append("CA-SCL" if row.crc_length else "SCL")
        parts += [f"L = {row.list_size}"] * names_the_list
    return ", ".join(parts) or "SC"
