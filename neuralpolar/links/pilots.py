"""The symbols of x that hold no data, as their points show: pilots, headers and gaps."""

import numpy as np
from scipy.ndimage import binary_closing, binary_propagation, uniform_filter1d
from scipy.spatial import KDTree

from neuralpolar.links.constellations import MOST_POINTS, coverage, means_by

# Their greatest share of x, and their least number.
MOST_PILOTS, FEWEST_PILOTS = 0.3, 7
_SIZES = [2**width for width in range(2, MOST_POINTS.bit_length())]


def in_gaps(points: np.ndarray) -> np.ndarray:
    """The rows of zeros, if they come only in runs and other points do not."""
    is_new = np.r_[False, (points[1:] != points[:-1]).any(1), False]
    is_alone, is_zero = is_new[1:] & is_new[:-1], ~points.any(1)
    are_gaps = not is_alone[is_zero].any() and is_alone.sum() > 0.1 * np.sum(~is_zero)
    return np.logical_and(is_zero, are_gaps)


def _numbered(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different points, in units of the largest, and the number of each in the series."""
    rounded = (points / np.abs(points).max(initial=1e-30)).round(4)
    return (distinct := np.unique(rounded)), np.searchsorted(distinct, rounded)


def between_data(series: np.ndarray) -> np.ndarray:
    """Which of a series are pilots by their points alone, wherever in x they are.

    The candidates are each point with its mirror images, and the points of unusual frequency.
    """
    points, numbers = _numbered(series)
    counts, places = np.bincount(numbers), np.c_[points.real, points.imag]
    is_one_alphabet = 4 < len(points) < 16 and counts.var() < 4 * counts.mean()  # such as PAM-5
    if is_one_alphabet or not 4 < len(points) < 2 * MOST_POINTS:
        return np.zeros(len(series), bool)
    images = np.unique(np.sort(np.abs(places)), axis=0, return_inverse=True)[1].ravel()
    ranks = np.abs(np.log(counts / np.median(counts[numbers]))).argsort().argsort()
    unusual = (ranks >= size for size in _SIZES)
    choices = [is_pilot for is_pilot in unusual if counts @ is_pilot < MOST_PILOTS * len(series)]
    choices += [images == image for image in range(-1, images.max() + 1)]  # at first, no point
    best = max(choices, key=lambda choice: (_evenness(places, counts, choice), -counts @ choice))
    return best[numbers] & (counts @ best < MOST_PILOTS * len(series))


def _evenness(places: np.ndarray, counts: np.ndarray, is_pilot: np.ndarray) -> float:
    """How evenly the other points are spaced, up to 1. It is 0 if these cannot be pilots.

    Pilots leave 2^m points and lie between them, unlike the outer points of a shaped constellation.
    """
    if not is_pilot.any() or len(data := counts[~is_pilot]) not in _SIZES:
        return 0
    tree = KDTree(places[~is_pilot])
    gaps, (distances, nearest) = tree.query(tree.data, [2])[0], tree.query(places)
    # Pre-distortion takes its symbols from the nearest points, which are then too rare.
    is_predistortion = data.var() > 4 * (np.bincount(nearest, counts).var() + data.mean())
    is_between = distances.max() < 0.95 * gaps.min() and not is_predistortion
    return is_between * round(gaps.min() / gaps.max(), 2)


def in_headers(points: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """Which of a series of points, each on that carrier, lie in runs that are unlike data.

    Data points turn up all along x, and the rare ones of a shaped constellation come alone.
    """
    distinct, values = _numbered(points)
    counts = np.bincount(values)
    # How often a carrier's points usually come. With bit loading that differs between carriers.
    usual = means_by(values, means_by(carriers, counts[values])[carriers])
    is_local = (coverage(values, np.maximum(counts, usual)) < 0.5)[values]
    is_dense = uniform_filter1d(1.0 * is_local, 2 * FEWEST_PILOTS - 1, mode="constant") > 0.5
    # A header's points are found nowhere else. It may have some of the data's between them.
    runs = binary_closing(np.pad(is_local, 8), np.ones(9))[8:-8]
    in_runs = binary_propagation(is_dense & runs, mask=runs)
    is_foreign = (np.bincount(values, in_runs) > 0.9 * counts)[values]
    is_foreign &= is_foreign.sum() >= FEWEST_PILOTS
    is_header = binary_propagation(is_foreign, mask=in_runs)
    is_header[~is_header] = _of_one_size(distinct, values[~is_header], carriers[~is_header])
    return is_header & (is_header.sum() < MOST_PILOTS * len(points))


def _of_one_size(points: np.ndarray, numbers: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """Which of the numbered points lie in long runs of one size, as NRZ makes in PAM-4."""
    if not len(numbers):
        return np.zeros(0, bool)
    centre = points[np.bincount(numbers).nonzero()].mean()
    sizes = (100 * np.abs(points - centre)).round().astype(int)[numbers]
    pairs = carriers * (sizes.max() + 1) + sizes
    shares = np.bincount(pairs)[pairs] / np.bincount(carriers)[carriers]
    runs = np.r_[0, np.diff(sizes) != 0].cumsum()
    # Data make such a run once in 1e9 symbols. One point that repeats is idle fill, or a pattern.
    nats = np.bincount(runs, -np.log(shares))
    return ((nats > 21) & (means_by(runs, numbers != np.roll(numbers, 1)) > 0.3))[runs]
