"""Figure 4: the shipped decoders against the exact ones, where those exist."""

from figures import Experiment

from neuralpolar.channels import AWGN, ISI, Ising, MANoise, Trapdoor

experiment = Experiment(__file__, __doc__)
short, long = [8, 16, 32, 64], [16, 64, 256, 512]
for name, channel, title, exact, lengths in [
    ("awgn", AWGN(), "AWGN", {"exact SC": "sc"}, short),
    ("ising", Ising(), "Ising", {"exact trellis": "sct"}, long),
    ("trapdoor", Trapdoor(), "trapdoor", {"exact trellis": "sct"}, long),
    ("isi", ISI(), "ISI, m = 2", {"exact trellis": "sct"}, short),
    ("ma-noise", MANoise(), "MA noise", {"SC that ignores memory": "sc"}, short),
]:
    learned = {"neural_trellis": f"{name}-trellis", "nsc": f"{name}-nsc"}
    experiment.compare(title, channel, exact | learned, lengths, 2**21)
experiment.finish()
