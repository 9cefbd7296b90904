"""Figure 4: the shipped decoders against the exact ones, and against equalising first.

Each rate is high enough for errors to show at N = 1024.
"""

from figures import Experiment

from neuralpolar.channels import AWGN, ISI, Ising, MANoise, Trapdoor

experiment = Experiment(__file__, __doc__)
with_trellis = {"exact trellis": "sct", "equalised": "equalised"}
for name, channel, title, others, rate in [
    ("awgn", AWGN(), "AWGN", {"exact SC": "sc"}, 0.57),
    ("ising", Ising(), "Ising", with_trellis, 0.32),
    ("trapdoor", Trapdoor(), "trapdoor", with_trellis, 0.35),
    ("isi", ISI(), "ISI, m = 2", with_trellis, 0.74),
    ("ma-noise", MANoise(), "MA noise", {"ignoring memory": "sc", "equalised": "equalised"}, 0.68),
]:
    decoders = {"neural_trellis": f"{name}-trellis", "nsc": f"{name}-nsc"} | others
    lengths = [16, 64, 256, 1024]
    experiment.compare(f"{title}, rate {rate}", channel, decoders, lengths, 2**21, rate)
experiment.finish()
