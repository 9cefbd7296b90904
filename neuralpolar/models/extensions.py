"""The models of extensions, which `neuralpolar.models` loads only when one is named."""

from neuralpolar.deletion.exact import Segmented
from neuralpolar.deletion.neural_drift import NeuralDrift

__all__ = ["NeuralDrift", "Segmented"]
