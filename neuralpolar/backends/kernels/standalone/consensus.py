"""The consensus of a strand's reads, and what each read says about every single edit of it.

A forward and a backward pass over a read give its likelihood for all edits at once, as in
"Nonhybrid, finished microbial genome assemblies from long-read SMRT sequencing data" by Chin and
others. Likelihoods are odds against random letters. The edits at a place are: each letter in its
place, each letter before it, and its deletion.
"""

from typing import NamedTuple

import numpy as np

from neuralpolar.backends.kernels.jit import inline, kernel, routine
from neuralpolar.backends.kernels.threads import in_threads

# The chance that a read starts or stops at a given place, or that it is of another strand.
_CUT, _STRAY = 1e-5, 1e-3
_LEAST_RATIO, _NEGLIGIBLE = 1e-9, 1e-12
_ROUNDS, _ROWS_TO_A_SCALE = 8, 16
_WORD_BITS = 16
# The words that a read must share with the other strand, beyond those with this one, to be turned.
_CLEAR_LEAD = 4
_GUARD = 2


class Law(NamedTuple):
    """A letter gives no output, one that is inserted, a copy of itself, or both."""

    neither: float
    inserted: float
    copied: float
    both: float
    odds: np.ndarray  # [letter, output]. The last output is an unknown letter.


class Clusters(NamedTuple):
    reads: np.ndarray  # [reads, letters]
    lengths: np.ndarray
    starts: np.ndarray  # [strands + 1]: each strand's first read


class Consensus(NamedTuple):
    letters: np.ndarray  # [strands, places], padded with -1
    repeats: np.ndarray  # [strands, places, edits]: the edits that give the same word
    ratios: np.ndarray  # [reads, places, edits]: logs
    fits: np.ndarray  # [reads]: log odds for each letter


@routine
def _words(read: np.ndarray, letters: int, is_turned: bool) -> np.ndarray:
    """The stretches of the read that fill `_WORD_BITS`, as numbers."""
    bits = letters // 2
    words, word, run, count = np.empty(len(read), np.intp), 0, 0, 0
    for j in range(len(read)):
        letter = int(read[len(read) - 1 - j] if is_turned else read[j])
        run = run + 1 if letter < letters else 0
        word = (word << bits | (3 - letter if is_turned else letter) % letters) % (1 << _WORD_BITS)
        if run * bits >= _WORD_BITS:
            words[count] = word
            count += 1
    return words[:count]


@inline
def _shared(words: np.ndarray, counts: np.ndarray) -> int:
    total = 0
    for word in words:
        total += counts[word]
    return total


@routine
def _oriented(
    reads: np.ndarray, lengths: np.ndarray, letters: int, steps: int, counts: np.ndarray
) -> int:
    """Turn all reads the way that most of them go, and return the most typical one."""
    count, sides = len(reads), letters // 2
    words = [
        _words(reads[r, : lengths[r]], letters, s > 0) for r in range(count) for s in range(sides)
    ]
    for row in range(count):
        counts[words[sides * row]] = counts[words[sides * row]] + 1  # a repeated word counts once
    seed, best = 0, -np.inf
    for row in range(count):
        shared = -len(words[sides * row])
        for side in range(sides):
            shared += _shared(words[sides * row + side], counts)
        score = (shared + 1) / max(lengths[row], steps) / (1 + abs(lengths[row] - steps) / steps)
        if score > best:
            seed, best = row, score
    for row in range(count):
        counts[words[sides * row]] = 0
    if sides == 1:
        return seed

    counts[words[2 * seed]] = 1
    leads = np.empty(count, np.intp)
    for row in range(count):
        leads[row] = _shared(words[2 * row + 1], counts) - _shared(words[2 * row], counts)
    counts[words[2 * seed]] = 0
    is_against = leads >= _CLEAR_LEAD
    is_outvoted = is_against.sum() > (leads <= -_CLEAR_LEAD).sum() > 0
    for row in range(count):
        if is_against[row] != is_outvoted:
            read = reads[row, : lengths[row]][::-1].copy()
            for j in range(len(read)):
                reads[row, j] = 3 - read[j] if read[j] < letters else read[j]
    return seed


@inline
def _rescaled(row: np.ndarray) -> float:
    top = max(row.max(), 1e-100)
    row /= top
    return np.log(top)


@routine
def _passes(word: np.ndarray, read: np.ndarray, law: Law) -> tuple:
    """Rows of the forward and backward weights. Output j at row i is in column j - i - shift."""
    size, length = len(word), len(read)
    margin = 6 + int(0.75 * np.sqrt(size))
    low, high = min(0, length - size) - margin, max(0, length - size) + margin
    shift, shape = low - _GUARD, (size + 1, high - low + 1 + 2 * _GUARD)
    before, after, scales = np.zeros(shape), np.zeros(shape), np.zeros((2, size + 1))
    odds = np.zeros((len(law.odds), length + 3))  # of output j, at j + 1
    for letter in range(len(odds)):
        for j in range(length):
            odds[letter, j + 1] = law.odds[letter, read[j]]

    before[0, -shift : min(length, high) + 1 - shift] = _CUT
    before[0, -shift] = 1
    for i in range(1, size + 1):
        first, last = max(0, i + low), min(length, i + high)
        old, new = before[i - 1, first - i - shift - 1 :], before[i, first - i - shift :]
        match = odds[word[i - 1], first:]
        for j in range(last + 1 - first):
            arrives = match[j] * (law.copied * old[j + 1] + law.both * old[j])
            new[j] = law.neither * old[j + 2] + law.inserted * old[j + 1] + arrives
        scales[0, i] = scales[0, i - 1]
        if first == 0:
            new[0] += _CUT * np.exp(-scales[0, i])
        if i % _ROWS_TO_A_SCALE == 0:
            scales[0, i] += _rescaled(before[i])

    after[size, max(0, size + low) - size - shift : length - size - shift] = _CUT
    after[size, length - size - shift] = 1
    for i in range(size - 1, -1, -1):
        first, last = max(0, i + low), min(length, i + high)
        old, new = after[i + 1, first - i - shift - 1 :], after[i, first - i - shift :]
        match = odds[word[i], first + 1 :]
        for j in range(last + 1 - first):
            arrives = law.copied * match[j] * old[j + 1] + law.both * match[j + 1] * old[j + 2]
            new[j] = law.neither * old[j] + law.inserted * old[j + 1] + arrives
        scales[1, i] = scales[1, i + 1]
        if last == length:
            new[last - first] += _CUT * np.exp(-scales[1, i])
        if i % _ROWS_TO_A_SCALE == 0:
            scales[1, i] += _rescaled(after[i])

    total = np.logaddexp(np.log((before[0] * after[0]).sum()) + scales[1, 0], np.log(_STRAY))
    for i in range(1, min(size, -low) + 1):
        total = np.logaddexp(total, np.log(_CUT * after[i, -i - shift]) + scales[1, i])
    return before, after, scales, total, shift


@routine
def _edit_ratios(word: np.ndarray, read: np.ndarray, law: Law, ratios: np.ndarray) -> float:
    """Fill in the log ratio of each edit, and return the read's log odds."""
    before, after, scales, total, shift = _passes(word, read, law)
    size, length, letters = len(word), len(read), len(law.odds)
    by_output, edited = np.empty((2, letters + 1)), np.empty(2 * letters + 1)
    for i in range(size + 1):
        later = min(i + 1, size)
        here = np.exp(scales[0, i] + scales[1, i] - total)
        ahead = np.exp(scales[0, i] + scales[1, later] - total)
        by_output[:] = 0
        replaced = inserted = deleted = kept = 0.0
        for c in range(_GUARD, before.shape[1] - _GUARD):
            weight, j = before[i, c], c + i + shift
            if weight * here * (after[i, c - 1] + after[i, c] + after[i, c + 1]) < _NEGLIGIBLE:
                continue
            kept += weight * after[i, c]
            deleted += weight * after[later, c - 1]
            silent = law.neither * after[later, c - 1] + law.inserted * after[later, c]
            replaced += weight * silent
            inserted += weight * (law.neither * after[i, c] + law.inserted * after[i, c + 1])
            if j < length:
                by_output[0, read[j]] += weight * law.copied * after[later, c]
                by_output[1, read[j]] += weight * law.copied * after[i, c + 1]
            if j + 1 < length:
                by_output[0, read[j + 1]] += weight * law.both * after[later, c + 1]
                by_output[1, read[j + 1]] += weight * law.both * after[i, c + 2]
        for letter in range(letters):
            edited[letter], edited[letters + letter] = replaced, inserted
            for output in range(letters + 1):
                edited[letter] += law.odds[letter, output] * by_output[0, output]
                edited[letters + letter] += law.odds[letter, output] * by_output[1, output]
        # Alignments that do not pass this place are the same after the edit.
        untouched = max(1 - kept * here, _LEAST_RATIO)
        for letter in range(letters):
            ratios[i, letters + letter] = np.log(untouched + edited[letters + letter] * here)
        if i < size:
            untouched = max(1 - edited[word[i]] * ahead, _LEAST_RATIO)
            for letter in range(letters):
                ratios[i, letter] = np.log(untouched + edited[letter] * ahead)
            ratios[i, 2 * letters] = np.log(untouched + deleted * ahead)
    ratios[size, :letters] = ratios[size, 2 * letters] = 0
    ratios[size + 1 :] = 0
    return total


@routine
def _improved(word: np.ndarray, ratios: np.ndarray, apart: int, most: int) -> np.ndarray:
    """The word after the best edits that are far enough apart."""
    size, letters = len(word), ratios.shape[2] // 2
    gains, edits = np.zeros(size + 1), np.full(size + 1, -1)
    for i in range(size + 1):
        for edit in range(2 * letters + 1):
            growth = 0 if edit < letters else 1 if edit < 2 * letters else -1
            gain = ratios[:, i, edit].sum() - growth * np.log(letters)  # a new letter is a guess
            if gain > max(gains[i], 0.5) and (i < size or growth > 0):
                gains[i], edits[i] = gain, edit
    chosen, spare = np.full(size + 1, -1), most - size
    while gains.max() > 0:
        best = gains.argmax()
        added = 1 if letters <= edits[best] < 2 * letters else 0
        if spare >= added:
            chosen[best], spare = edits[best], spare - added
        gains[max(0, best - apart) : best + apart + 1] = 0
    result, count = np.empty(most, np.int8), 0
    for i in range(size + 1):
        if 0 <= chosen[i] < 2 * letters:
            result[count] = chosen[i] % letters
            count += 1
        if i < size and (chosen[i] < 0 or letters <= chosen[i] < 2 * letters):
            result[count] = word[i]
            count += 1
    return result[:count]


@routine
def _count_repeats(word: np.ndarray, repeats: np.ndarray) -> None:
    """Any letter of a run can be deleted, or one more put anywhere in it, with the same result."""
    letters, start = repeats.shape[1] // 2, 0
    for stop in range(1, len(word) + 1):
        if stop == len(word) or word[stop] != word[start]:
            repeats[start:stop, 2 * letters] = stop - start
            repeats[start : stop + 1, letters + word[start]] = stop - start + 1
            start = stop


@kernel
def _polish(
    clusters: Clusters, law: Law, steps: int, out: Consensus, first: int, stop: int
) -> None:
    counts, letters = np.zeros(1 << _WORD_BITS, np.int32), len(law.odds)
    most = out.letters.shape[1] - 1
    for strand in range(first, stop):
        start, end = clusters.starts[strand], clusters.starts[strand + 1]
        if start == end:
            continue
        reads, lengths = clusters.reads[start:end], clusters.lengths[start:end]
        ratios = out.ratios[start:end]
        seed = _oriented(reads, lengths, letters, steps, counts)
        word = (reads[seed, : min(lengths[seed], most)] % letters).astype(np.int8)
        for done in range(1, _ROUNDS + 1):
            for row in range(len(reads)):
                total = _edit_ratios(word, reads[row, : lengths[row]], law, ratios[row])
                out.fits[start + row] = total / lengths[row]
            # Edits in one long repeat undo each other, so later rounds keep them further apart.
            better = _improved(word, ratios, 4 * done, most)
            if done == _ROUNDS or np.array_equal(better, word):
                break
            word = better
        out.letters[strand, : len(word)] = word
        _count_repeats(word, out.repeats[strand])


def consensus(clusters: Clusters, law: Law, steps: int) -> Consensus:
    """Reads of the other strand are turned in place. `steps` is the letters that were sent."""
    strands, edits, places = len(clusters.starts) - 1, 2 * len(law.odds) + 1, steps + steps // 4 + 8
    out = Consensus(
        np.full((strands, places), -1, np.int8),
        np.ones((strands, places, edits), np.float32),
        np.zeros((len(clusters.reads), places, edits), np.float32),
        np.zeros(len(clusters.reads), np.float32),
    )
    in_threads(lambda _, first, stop: _polish(clusters, law, steps, out, first, stop), strands, 1)
    return out
