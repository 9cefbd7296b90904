"""The package's CUDA source, compiled by g++ and run on the host.

CUDA_HOST_FLAGS adds to the compiler's options, as in "-fsanitize=undefined".
"""

import ctypes
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import torch
from stand_in import Remote

from neuralpolar.backends import choice
from neuralpolar.backends.cuda.card import CARDS, Card, Kernel

HEADER = Path(__file__).with_name("fibres.h")
OPTIONS = "-std=c++17 -O1 -w -shared -fPIC -fno-strict-aliasing -fno-gnu-unique -fvisibility=hidden"
ENTRY = """
extern "C" __attribute__((visibility("default")))
int launch(int blocks, int threads, int count, const unsigned long long* words) {{
    return host::launch<{0}>({0}, blocks, threads, count, words);
}}
"""
FAULTS = {1: "the arguments do not fit the kernel", 2: "the threads wait at different barriers"}


@cache
def library(text, entry):
    if not shutil.which("g++"):
        pytest.skip("there is no g++")
    flags = [*OPTIONS.split(), *os.environ.get("CUDA_HOST_FLAGS", "").split()]
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", *flags, "-include", HEADER, "-x", "c++", "-", "-o", f"{folder}/kernel.so"]
        done = subprocess.run(
            command, input=text + ENTRY.format(entry), text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return ctypes.CDLL(f"{folder}/kernel.so")


class HostCard(Card):
    """It holds two blocks at once, so that most kernels have to loop.

    Attributes:
        launched: The file of each launch.
    """

    def __init__(self, architecture=90):
        super().__init__(architecture)
        self.launched = []

    def load(self, variant):
        compiled = library(variant.text, variant.entry)

        def launch(blocks, words):
            self.launched.append(variant.file)
            arguments = (ctypes.c_uint64 * len(words))(*words)
            fault = compiled.launch(blocks, variant.threads, len(words), arguments)
            assert not fault, FAULTS[fault]

        return Kernel(launch, 2)


CARD = HostCard()


@contextmanager
def as_a_gpu(device="cpu", card=CARD):
    """Within it, that device's own back end is the CUDA one."""
    device = torch.empty(0, device=device).device
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(choice.NATIVE, device.type, "cuda")
        patch.setitem(CARDS, device, card)
        # PyTorch copies such a tensor safely only while it has no address.
        patch.setattr(Remote, "data_ptr", lambda remote: remote.held.data_ptr())
        card.launched.clear()
        yield card
