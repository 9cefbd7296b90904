"""What a `Decoder` compiles for its code, and then keeps."""

from dataclasses import replace

import torch

from neuralpolar.backends import choice
from neuralpolar.backends.interface import Executable, Policy, Shaping, decoding_program
from neuralpolar.backends.program.tree import SpecialNode
from neuralpolar.backends.tensor.decoder import TensorDecoder
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.decoding.soft import fork_shares
from neuralpolar.models.base import Model
from neuralpolar.models.nodes import NodeSpec


def _policy(code: PolarCode, list_size: int, crc_paths: int | None = None) -> Policy:
    shaping = Shaping(code.prior, code.thresholds) if isinstance(code, ShapedCode) else None
    is_limited = crc_paths is not None and crc_paths < list_size and code.crc
    return Policy(list_size, shaping, crc_paths if is_limited else None)


def executable(
    code: PolarCode,
    name: str,
    model: Model,
    _: NodeSpec | None,
    size: int,
    device: torch.device,
    crc_paths: int | None,
) -> Executable:
    """The spec is an argument so that a model whose form changes is compiled again."""
    policy = _policy(code, size, crc_paths)
    return choice.executable(name, decoding_program(code, model, policy), model, policy, device)


def weighing_list(code: PolarCode, model: Model, size: int, device: torch.device) -> TensorDecoder:
    """A list that forks at every free bit."""
    program = decoding_program(code, model, policy := _policy(code, size))
    program = replace(program, special=program.special & {SpecialNode.REPETITION})
    return TensorDecoder(program, model, policy, device, fork_shares(code))
