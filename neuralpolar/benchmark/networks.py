"""The speed of `nsc` at the size that its authors published. It does not depend on the weights."""

import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import torch

from neuralpolar.backends.program.tree import Node, pruned_tree
from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import Ising
from neuralpolar.channels.sources import Simulation
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.models import NSC, analytic
from neuralpolar.training.soap import Soap
from neuralpolar.training.tiles import step_loss, training_mode
from neuralpolar.workflows.design import design_code

N, K = 1024, 410
_BATCH, _TRAINING_BATCH, _MATRIX = 256, 16, 2048
_FIRST_BATCH = """
import sys, time, torch, neuralpolar as npl
torch.set_num_threads(int(sys.argv[1]))
y = torch.randn({batch}, {n}, device=sys.argv[2])
start = time.perf_counter()
npl.Decoder(npl.PolarCode({n}, {info_set}), npl.models.NSC()).to(y.device)(y).cpu()
print(time.perf_counter() - start)
"""


def nsc_speed(bench: Bench, quick: bool) -> dict[str, Any]:
    bench.show("nsc")
    channel, generator = Ising(), bench.generator
    code = design_code(analytic(channel), channel, N, K, frames=2000, generator=generator)
    model, source = NSC(embedding=16, hidden=64, layers=2).to(bench.device), Simulation(channel)
    frames, blocks = (16, 2) if quick else (bench.frames(_BATCH), bench.frames(_TRAINING_BATCH))
    decode = partial(Decoder(code, model), source.draw(frames, N, generator).y)
    decode(), decode()
    matrix = torch.randn(_MATRIX, _MATRIX, generator=generator, device=bench.device)
    optimizer = Soap(model.parameters(), 1e-4)

    @torch.enable_grad()
    @training_mode()
    def train() -> None:
        optimizer.zero_grad()
        step_loss(model, source.draw(blocks, N, generator)).backward()
        optimizer.step()

    train()
    decoding, product, training = bench.race([decode, lambda: matrix @ matrix, train])
    rate, matrix_rate = frames * operations(model, code) / decoding, 2 * _MATRIX**3 / product
    with TemporaryDirectory() as empty:
        after_install = _first_batch(bench, code, {"NUMBA_CACHE_DIR": empty})
    return {
        "frames_per_second": frames / decoding,
        "gflops": rate / 1e9,
        "matrix_gflops": matrix_rate / 1e9,
        "share_of_matrix_rate": rate / matrix_rate,
        "training_blocks_per_second": blocks / training,
        "training_share_of_matrix_rate": blocks
        * training_operations(model, N)
        / training
        / matrix_rate,
        "first_batch_seconds": _first_batch(bench, code, {}),
        "first_batch_seconds_without_cache": after_install,
    }


def operations(model: NSC, code: PolarCode) -> int:
    """The multiplications and additions in the matrix products that SC executes for one frame."""
    check, bit, decision = map(_cost, (model.check, model.bit, model.decision))

    def subtree(node: Node, making: int) -> int:
        if node.is_frozen:
            return 0
        if node.children is None:
            return making + decision
        first, second = node.children
        return making * node.size + subtree(first, check) + subtree(second, bit)

    return subtree(pruned_tree(code.n, code.info_set), _cost(model.reader))


def training_operations(model: NSC, n: int) -> int:
    """Likewise for the loss of one block and its gradient, which needs none for E's inputs."""
    depths, first = n.bit_length() - 1, model.reader.network.layers[0]
    levels = depths * n // 2 * (_cost(model.check) + _cost(model.bit))
    ends = n * (_cost(model.reader) + (depths + 1) * _cost(model.decision))
    return 3 * (levels + ends) - n * _cost(first)


def _cost(network: torch.nn.Module) -> int:
    return 2 * sum(weights.numel() for weights in network.parameters() if weights.ndim == 2)


def _first_batch(bench: Bench, code: PolarCode, environment: dict[str, str]) -> float:
    """In a new process, from building the decoder to the decoded bits."""
    program = _FIRST_BATCH.format(batch=_BATCH, n=N, info_set=code.info_set)
    command = sys.executable, "-c", program, str(torch.get_num_threads()), str(bench.device)
    return float(subprocess.check_output(command, env=os.environ | environment))
