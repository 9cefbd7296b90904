"""Models: the four functions that turn a tree walk into a decoder."""

from neuralpolar.deletion.exact import Segmented
from neuralpolar.deletion.neural_drift import NeuralDrift
from neuralpolar.models.base import Model
from neuralpolar.models.exact import analytic, memoryless
from neuralpolar.models.llr import LLR
from neuralpolar.models.mine import MINE
from neuralpolar.models.neural_trellis import NeuralTrellis
from neuralpolar.models.nsc import NSC

__all__ = [
    "LLR",
    "MINE",
    "NSC",
    "Model",
    "NeuralDrift",
    "NeuralTrellis",
    "Segmented",
    "analytic",
    "memoryless",
]
