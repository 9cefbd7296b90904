"""The plot of a design."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from neuralpolar.design.draft import Design
from neuralpolar.evaluation.plots import save_figure


def plot_polarisation(design: Design, path: Path) -> None:
    """Each bit channel's information by index, and its error probability by rank."""
    code, measured = design.code, design.bit_channels
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    by_index, by_rank = figure.subplots(1, 2)
    ranked = measured.best_first()
    is_free = np.isin(ranked, code.info_set)
    other = "shaping or frozen" if design.prior else "frozen"
    for label, chosen in ("information", is_free), (other, ~is_free):
        ranks, indices = np.flatnonzero(chosen), ranked[chosen]
        by_index.plot(indices, design.information[indices].clip(min=0), ".", ms=3, label=label)
        by_rank.plot(ranks, np.exp(measured.log_error[indices].clip(min=-600)), ".", ms=3)
    if measured.frames:
        by_rank.axhline(1 / measured.frames, color="grey", ls=":", label="one simulated error")
        by_rank.legend(loc="lower right")
    by_index.set(xlabel="Index of u", ylabel="Information (bits)")
    by_rank.set(xlabel="Rank", ylabel="Error probability", yscale="log", ylim=(1e-12, 1))
    handles, labels = by_index.get_legend_handles_labels()
    figure.legend(handles, labels, markerscale=3, loc="outside lower left", ncols=2)
    figure.suptitle(f"N = {code.n}, K = {code.k}, {design.forecast}", fontsize=9)
    save_figure(figure, path)
