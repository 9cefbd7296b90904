"""OFDM slots on Sionna's TDL channels, with and without pilots, beside told receivers.

usage: python experiments/ofdm_slots.py

It needs Sionna, and takes about fifteen minutes. The first setting is that of the code at
romhirsch/npd-communication, which goes with Aharoni and Pfister's neural decoders for 5G. Each
model is trained with default settings on another profile or speed and a range of SNRs, and is never
told the noise.
"""

import time
from dataclasses import dataclass

import numpy as np
import torch
from figures import Experiment
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL

import neuralpolar as npl

SPACING, CARRIER, PILOT_SYMBOLS = 15e3, 3.5e9, [2, 7]


@dataclass
class Fading:
    """Each slot has unit power, and an Es/N0 that lies evenly between those of `decibels`."""

    profile: str
    delay_spread: float
    speeds: tuple
    decibels: tuple = (0,)

    def draw(self, frames, symbols, carriers):
        slowest, fastest = self.speeds
        tdl = TDL(self.profile, self.delay_spread, CARRIER, min_speed=slowest, max_speed=fastest)
        paths, frequencies = (
            tdl(frames, symbols, SPACING),
            subcarrier_frequencies(carriers, SPACING),
        )
        return cir_to_ofdm_channel(frequencies, *paths, normalize=True).view(frames, symbols, -1)

    def __call__(self, x):
        low, high = self.decibels[0], self.decibels[-1]
        self.sent, self.gains = x, self.draw(*x.shape)
        sizes = 10 ** (-(low + (high - low) * torch.rand(len(x), 1, 1)) / 20)
        return self.gains * x + sizes * torch.randn_like(x)


def link(fading, carriers, order, has_pilots=True):
    pilots = np.zeros((10, carriers), bool)
    pilots[PILOT_SYMBOLS] = True
    if has_pilots:
        return npl.channels.OFDMLink(fading, 10, carriers, order, pilots)
    return npl.channels.OFDMLink(fading, 8, carriers, order)


def told(fading, carriers, order, knows_gains):
    """Bits to logits. It knows the noise, and the gains or else their covariance, for LMMSE."""
    channel, noise = link(fading, carriers, order), 10 ** (-fading.decibels[0] / 10)
    is_pilot = torch.isin(torch.arange(10), torch.tensor(PILOT_SYMBOLS)).repeat_interleave(carriers)
    samples = fading.draw(4000, 10, carriers).flatten(1).to(torch.cdouble)
    across = samples.T @ samples[:, is_pilot].conj() / len(samples)
    weights = across[~is_pilot] @ (across[is_pilot] + noise * torch.eye(2 * carriers)).inverse()
    missed = (
        samples[:, ~is_pilot].abs().square().mean(0)
        - (weights * across[~is_pilot].conj()).sum(1).real
    )
    demapper = npl.channels.Rayleigh("qam" if order > 2 else "psk", order, noise_var=1)

    def logits(x):
        y = channel(x).flatten(1)
        gains, variances = fading.gains.flatten(1)[:, ~is_pilot], torch.tensor(noise)
        if not knows_gains:
            gains = (y / fading.sent.flatten(1))[:, is_pilot] @ weights.T.cfloat()
            variances = noise + missed.float()
        return demapper.logits(
            torch.stack([y[:, ~is_pilot], gains], -1) * variances.rsqrt()[..., None]
        )

    return logits


def setting(title, training, test, carriers, order, k, list_size, decibels, piloted):
    add = experiment.panel(title, "esn0_db", "fer", xlabel="Es/N0 (dB)", ylabel="FER", yscale="log")
    most = 50 if experiment.quick else 20_000

    def measure(curve, decoder, make, **notes):
        for own in decibels[:: 9 if experiment.quick else 1]:
            channel = make(Fading(*test, (own,)))
            count = npl.simulate(decoder, channel, max_frames=most, min_frame_errors=100)
            add(
                curve,
                esn0_db=own,
                fer=count.fer,
                frames=count.frames,
                errors=count.frame_errors,
                **notes,
            )
            print(curve, own, count, flush=True)

    for has_pilots in piloted:
        begun = time.perf_counter()
        model = experiment.train(
            link(training, carriers, order, has_pilots), "neural_trellis"
        ).model
        seconds = round(time.perf_counter() - begun)
        designed = link(Fading(*test, (decibels[2],)), carriers, order, has_pilots)
        code = npl.design_code(
            model, designed, 1024, k, crc="crc11", list_size=list_size, frames=most // 2
        )
        measure(
            "learned, with pilots" if has_pilots else "learned, without pilots",
            npl.Decoder(code, model, list_size),
            lambda fading: link(fading, carriers, order, has_pilots),  # noqa: B023
            train_seconds=seconds,
        )
    plain = npl.Decoder(code, npl.models.LLR(), list_size)
    measure("LMMSE from pilots", plain, lambda fading: told(fading, carriers, order, False))
    measure("told the gains", plain, lambda fading: told(fading, carriers, order, True))


experiment, config.seed = Experiment(__file__, __doc__), 0
torch.manual_seed(0)
setting(
    "BPSK, K = 128, L = 16",
    Fading("C", 300e-9, (0, 35), (-10, 0)),
    ("A", 100e-9, (0, 8)),
    *(128, 2, 128, 16, (-8.5, -8.0, -7.6, -7.0, -6.0), (False, True)),
)
setting(
    "16-QAM, K = 512, L = 8",
    Fading("C", 300e-9, (0, 60), (5, 15)),
    ("C", 300e-9, (30, 30)),
    *(32, 16, 512, 8, (8.0, 9.0, 10.0, 11.0), (True,)),
)
experiment.finish()
