"""Figure 4: the shipped decoders against the exact ones, where those exist."""

from figures import Experiment

experiment = Experiment(__file__, __doc__)
short, long = [8, 16, 32, 64], [16, 64, 256, 512]
for name, title, exact, lengths in [
    ("awgn", "AWGN", {"sc": "exact SC"}, short),
    ("ising", "Ising", {"sct": "exact trellis"}, long),
    ("trapdoor", "trapdoor", {"sct": "exact trellis"}, long),
    ("isi", "ISI, m = 2", {"sct": "exact trellis"}, short),
    ("ma-noise", "MA noise", {"sc": "SC that ignores memory"}, short),
]:
    for kind, labels in (
        ("trellis", {**exact, "neural": "neural_trellis"}),
        ("nsc", {"neural": "nsc"}),
    ):
        experiment.compare(title, labels, lengths, 2**21, f"checkpoint={name}-{kind}")
experiment.finish()
