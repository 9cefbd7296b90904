"""Check the exact decoders' frame error rates against those of other programs.

usage: python experiments/reference_curves.py 5G_N1024.pc

The file is the 5G reliability order from AFF3CT's configuration_files. The AWGN and erasure figures
come from AFF3CT's error_rate_references, and the trellis figures from a separate implementation.
It takes a few minutes and rewrites reference_curves.csv.
"""

import sys
from pathlib import Path

import torch
from figures import write_csv

import neuralpolar as npl
from neuralpolar.channels import AWGN, BEC, Ising, Trapdoor
from neuralpolar.models import analytic, memoryless


def cases(order_file):
    """Yield a name, a channel, a decoder, and the other program's errors and frames."""
    for channel, n, k, errors, frames in [
        (Ising(), 64, 16, 456, 40_000),
        (Ising(), 256, 80, 1739, 40_000),
        (Ising(), 1024, 320, 143, 20_000),
        (Ising(), 1024, 410, 12_579, 20_000),
        (Trapdoor(), 256, 64, 236, 20_000),
    ]:
        code = npl.design_code(analytic(channel), channel, n, k)
        name = f"{type(channel).__name__} trellis"
        yield name, channel, npl.Decoder(code, analytic(channel)), errors, frames

    for ebn0_db, errors, frames in (2.0, 514, 1149), (3.5, 501, 8418), (5.0, 500, 430_163):
        channel = AWGN(ebn0_db=ebn0_db, rate=0.75)
        model = memoryless(channel, "minsum")
        decoder = npl.Decoder(npl.design_code(model, channel, 128, 96, method="gaussian"), model)
        yield f"Gaussian approximation at {ebn0_db} dB", channel, decoder, errors, frames

    for p, errors, frames in (
        (0.44, 506, 677),
        (0.4, 502, 1738),
        (0.35, 501, 21_920),
        (0.3, 500, 744_296),
    ):
        model = analytic(channel := BEC(p))
        decoder = npl.Decoder(npl.design_code(model, channel, 1024, 512, method="erasure"), model)
        yield f"erasure recursion at {p}", channel, decoder, errors, frames

    code = npl.import_code(order_file, k=512)
    for ebn0_db, errors, frames in (2.0, 1371, 13_400), (2.5, 501, 31_983), (3.0, 500, 323_674):
        channel = AWGN(ebn0_db=ebn0_db, rate=0.5)
        decoder = npl.Decoder(code, memoryless(channel, "minsum"))
        yield f"5G min-sum SC at {ebn0_db} dB", channel, decoder, errors, frames

    for ebn0_db, errors, frames in (1.3, 221, 2107), (1.5, 213, 5930), (1.7, 205, 23_475):
        channel = AWGN(ebn0_db=ebn0_db, rate=0.5)
        code = npl.design_code(analytic(channel), channel, 2048, 1024, crc="crc32")
        decoder = npl.Decoder(code, memoryless(channel, "minsum"), 8, adaptive=True)
        yield f"adaptive list 8 with CRC-32 at {ebn0_db} dB", channel, decoder, errors, frames


def measure(name, channel, decoder, errors, frames):
    generator = torch.Generator().manual_seed(1)
    limits = {"max_frames": 10**7, "min_frame_errors": max(errors, 2000)}
    count = npl.simulate(decoder, channel, coset=True, generator=generator, **limits)
    pooled = (count.frame_errors + errors) / (count.frames + frames)
    spread = (pooled * (1 - pooled) * (1 / count.frames + 1 / frames)) ** 0.5
    row = {
        "case": name,
        "n": decoder.code.n,
        "k": decoder.code.k,
        "frames": count.frames,
        "fer": f"{count.fer:.3g}",
        "reference_fer": f"{errors / frames:.3g}",
        "standard_errors_above": f"{(count.fer - errors / frames) / spread:.1f}",
    }
    print(row, flush=True)
    return row


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write_csv(Path(__file__).with_suffix(".csv"), [measure(*case) for case in cases(sys.argv[1])])
