"""Error probabilities of bit channels, including those too reliable to show any error."""

import numpy as np

# Counted errors at which the count weighs as much as the model's own confidence.
_PRIOR_ERRORS = 20.0
# Expected errors below which a total rests on one or two samples, or on a saturated logit.
_RESOLUTION = 0.05
_FAINT_RESOLUTION = 2.0


def log_error_probabilities(errors: np.ndarray, expected: np.ndarray, frames: int) -> np.ndarray:
    """Estimate log P(error) for every leaf.

    Args:
        errors: The wrong decisions that were counted.
        expected: The sum over frames of the model's own probability of being wrong.
        frames: The number of frames.
    """
    # The expected number varies far less than the count, but holds only for a calibrated model.
    # The count corrects it where there are enough errors, and bounds it below where there are few.
    totals = expected * (errors + _PRIOR_ERRORS) / (expected + _PRIOR_ERRORS)
    totals = np.maximum(totals, errors - np.sqrt(errors)).clip(1e-300, frames / 2)
    measured = np.log(totals / frames)

    implied = np.minimum(_implied_by_ancestors(totals, frames), -np.log(frames))
    faint = np.where(totals < _RESOLUTION, implied, np.maximum(measured, implied))
    return np.where(totals < _FAINT_RESOLUTION, faint, measured)


def _implied_by_ancestors(totals: np.ndarray, frames: int) -> np.ndarray:
    """Extrapolate each leaf from the nearest subtree around it that shows errors.

    That subtree's input is taken for an erasure channel with the same mean error rate over its
    leaves. An erasure probability z then becomes 2z - z^2 at a check node and z^2 at a bit node.
    """
    log_z = np.log([2 * totals.mean() / frames]).clip(max=0)
    while len(log_z) < len(totals):
        children = np.stack([log_z + np.log(2 - np.exp(log_z)), 2 * log_z], axis=1).ravel()
        subtrees = totals.reshape(len(children), -1)
        seen = np.log(2 * subtrees.mean(1) / frames).clip(max=0)
        log_z = np.where(subtrees.sum(1) < _FAINT_RESOLUTION, children, seen)
    return log_z - np.log(2)
