"""The innermost stages of a decoder: the walk of a code's tree, and a list that grows on demand."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends import choice
from neuralpolar.backends.interface import Executable, Policy, Shaping, decoding_program
from neuralpolar.backends.program.program import SpecialNode
from neuralpolar.backends.tensor.decoder import Listed, TensorDecoder
from neuralpolar.codes.placement import Decisions, Stage, frozen_of
from neuralpolar.codes.polar import PolarCode, matching_of, placement_of
from neuralpolar.decoding.equalising import bitwise
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.devices import CPU
from neuralpolar.models.base import Model, Part
from neuralpolar.models.matched import matched
from neuralpolar.models.shaped import for_process
from neuralpolar.modes import is_traced, untraced
from neuralpolar.tensors import BIT, is_readable

# The outputs that are copied at once: on the host, and to or on a GPU.
BITS_ON_THE_HOST, BITS_ON_A_GPU = 2**22, 2**26


def mother_model(code: PolarCode, model: Model) -> Model:
    """The model as it walks this code's tree: shaped, interleaved and rate-matched to suit."""
    if code.depth > 1:
        return code.demapper(model)
    model = for_process(model, code.process)
    return matched(model if code.interleaver is None else bitwise(model), matching_of(code))


class Walker:
    """Walks one code's tree on a back end, and keeps what it has compiled for that.

    Args:
        backends_used: Gains the name of each back end that decodes.
    """

    def __init__(
        self,
        code: PolarCode,
        model: Model,
        backend: str,
        crc_paths: int | None,
        backends_used: set[str],
    ) -> None:
        self.code, self.model, self.mother = code, model, mother_model(code, model)
        self.backend, self.crc_paths, self.backends_used = backend, crc_paths, backends_used
        self._executables: dict[Hashable, Executable] = {}

    def stage(self, list_size: int) -> Stage:
        is_cut = self.code.wrapping or self.model.layout.variable_length
        walk = self._walk_parts if is_cut else partial(self._walk, self.mother)
        return self.model.decoding_stage(self.code, partial(walk, list_size))

    def policy(self, list_size: int, crc_paths: int | None = None) -> Policy:
        code = self.code
        shaping = Shaping(code.prior, code.thresholds) if isinstance(code, ShapedCode) else None
        is_limited = crc_paths is not None and crc_paths < list_size and code.crc
        return Policy(list_size, shaping, crc_paths if is_limited else None)

    @untraced
    def executable(self, backend: str, model: Model, size: int, device: torch.device) -> Executable:
        """Compile the walk for a list of this size, or again if the model's arithmetic changed."""
        key = backend, model, None if backend == "torch" else model.node_spec(), size, device
        if key not in self._executables:
            policy = self.policy(size, self.crc_paths)
            program = decoding_program(self.code, model, policy)
            self._executables[key] = choice.executable(backend, program, model, policy, device)
        return self._executables[key]

    def lists(
        self,
        y: Tensor,
        frozen: Tensor,
        size: int,
        shares: tuple[float, ...] | None,
        take: Callable[[Tensor, Listed], None],
    ) -> None:
        """Give `take` the numbers and lists of some frames at a time.

        With the `shares` of `soft.fork_shares`, the walk forks bit by bit and weighs what it drops.
        """

        def job(decoder: TensorDecoder, part: Part, frames: slice, values: Tensor) -> None:
            rows = torch.arange(len(y), device=y.device)[part.rows][frames]
            take(rows, decoder.listed(part.y[frames], values))

        for part in self.mother.parts(y, self.code.n, self.code.wrapping):
            decoder = self._forking(part.model, size, y.device, shares)
            decoder.in_slices(part.y, frozen_of(frozen, part.rows), partial(job, decoder, part))

    @untraced
    def _forking(
        self, model: Model, size: int, device: torch.device, shares: tuple | None
    ) -> TensorDecoder:
        if (key := (model, size, device, shares)) not in self._executables:
            program = decoding_program(self.code, model, policy := self.policy(size))
            if shares:
                program = replace(program, special=program.special & {SpecialNode.REPETITION})
            shares = shares or (0.0,) * len(program.info_rows)
            self._executables[key] = TensorDecoder(program, model, policy, device, shares)
        return cast(TensorDecoder, self._executables[key])

    def _walk(self, model: Model, list_size: int, y: Tensor, frozen: Tensor) -> Decisions:
        backend = "torch" if is_traced() else self.backend  # a tracer cannot follow a kernel
        executable = self.executable(backend, model, list_size, y.device)
        message, passed = executable(y, frozen)
        self.backends_used.add(executable.backend)
        return Decisions(self.code.message_in(message), passed, y)

    def _walk_parts(self, list_size: int, y: Tensor, frozen: Tensor) -> Decisions:
        message, passed, _ = decisions = blank_decisions(self.code.k, y)
        for part in self.mother.parts(y, self.code.n, self.code.wrapping):
            values = frozen_of(frozen, rows := part.rows)
            message[rows], passed[rows], _ = self._walk(part.model, list_size, part.y, values)
        return decisions


def blank_decisions(k: int, y: Tensor) -> Decisions:
    """Space for the decisions on all frames of y, on its device."""
    message = torch.empty(y.shape[0], k, dtype=BIT, device=y.device)
    return Decisions(message, torch.empty(y.shape[0], dtype=torch.bool, device=y.device), y)


class Direct:
    """Takes logits straight to the CPU's kernel, if the walk is all that there is to do.

    A decoder's checks and stages cost twenty times as much as decoding one such frame.
    """

    def __init__(self, walker: Walker, list_size: int) -> None:
        self.walker, self.list_size, self.spec = walker, list_size, walker.model.node_spec()
        code = walker.code
        is_bare = walker.mother is walker.model and not (code.wrapping or code.process)
        self.applies = bool(is_bare and self.spec and self.spec.reads_outputs)
        self.frozen = placement_of(code, CPU).frozen.numpy()

    def __call__(self, y: object) -> Tensor | None:
        """The messages, or None if anything about y or the model needs a closer look."""
        model, n = self.walker.model, self.walker.code.n
        if type(y) is Tensor and y.is_cpu and not torch.jit.is_tracing():
            y = y.numpy(force=True) if y.dtype in (torch.float32, torch.int8) else None
        if type(y) is not np.ndarray or y.shape[-1:] != (n,) or not y.flags.carray:
            return None
        if not (self.applies and model.is_on_host and model.node_spec() == self.spec):
            return None
        messages = self._kernel and self._kernel.at_once(y.reshape(-1, n), self.frozen)
        if messages is None:
            return None
        self.walker.backends_used.add("numba")
        return torch.from_numpy(messages.reshape(*y.shape[:-1], messages.shape[1]))

    @cached_property
    def _kernel(self) -> Any:
        executable = self.walker.executable("auto", self.walker.model, self.list_size, CPU)
        return executable if executable.backend == "numba" else None


def doubled_sizes(list_size: int) -> list[int]:
    return [min(2**power, list_size) for power in range((list_size - 1).bit_length() + 1)]


class AdaptiveList:
    """A stage that starts with one path, and doubles the list for the frames that fail the CRC."""

    def __init__(self, walker: Walker, list_size: int) -> None:
        self.first, *self.retries = map(walker.stage, doubled_sizes(list_size))
        self.length = walker.code.length
        self._compiled: set[tuple[Stage, torch.device]] = set()

    def __call__(self, y: Tensor, frozen: Tensor) -> Decisions:
        message, passed, _ = self.first(y, frozen)
        step = max(1, (BITS_ON_THE_HOST if y.is_cpu else BITS_ON_A_GPU) // self.length)
        for retry in self.retries:
            if not is_readable(y):  # in a graph, no shape may depend on the values
                again = retry(y, frozen)
                message = message.where(passed[:, None], again.message)
                passed = passed | again.passed
            elif len(failed := (~passed).nonzero()[:, 0]):
                for rows in failed.split(step):
                    message[rows], passed[rows], _ = retry(y[rows], frozen_of(frozen, rows))
            elif y.is_cpu or (retry, y.device) in self._compiled:
                break
            else:  # a graph may come next, in which nothing can be compiled
                retry(y[:1], frozen[:1])
                self._compiled.add((retry, y.device))
        return Decisions(message, passed, y)
