"""Batched channel simulators. Each maps bits ``[..., n]`` to real or complex outputs."""

from neuralpolar.channels.base import Channel
from neuralpolar.channels.finite_state import FiniteState, GilbertElliott, Ising, Trapdoor
from neuralpolar.channels.gaussian import AWGN, ISI, MANoise
from neuralpolar.channels.memoryless import BEC, BSC, AsymmetricErasure
from neuralpolar.channels.modulated import PAM, PSK, QAM, Rayleigh
from neuralpolar.deletion.channels import Deletion, InsertionDeletion
from neuralpolar.links.ofdm.channel import Multipath, OFDMLink

__all__ = [
    "AWGN",
    "BEC",
    "BSC",
    "ISI",
    "PAM",
    "PSK",
    "QAM",
    "AsymmetricErasure",
    "Channel",
    "Deletion",
    "FiniteState",
    "GilbertElliott",
    "InsertionDeletion",
    "Ising",
    "MANoise",
    "Multipath",
    "OFDMLink",
    "Rayleigh",
    "Trapdoor",
]
