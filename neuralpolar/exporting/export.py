"""Exporting a decoder as a native library or as ONNX, and checking it before it is written."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpolar.checks import MAX_LENGTH, InputError, check_installed, first_line, whole_number
from neuralpolar.decoding.decoder import Decoder, on_tensor_path
from neuralpolar.decoding.equalising import check_traceable, equalise
from neuralpolar.devices import CPU
from neuralpolar.exporting.examples import example_outputs
from neuralpolar.files import PathLike, new_file, write_atomically
from neuralpolar.formats.code_file import digest
from neuralpolar.models.base import Model
from neuralpolar.models.llr import logit_arithmetic
from neuralpolar.modes import kernels_allowed
from neuralpolar.seeds import Purpose, random_bits
from neuralpolar.workflows.task import Task

_FRAMES, _FEWEST_FRAMES, _LEAST_AGREEMENT = 128, 20, 0.95
# A library is checked on fewer frames if the tensor path would hold more floats than this for them.
_MOST_FLOATS = 2**22
_NATIVE, _NOT_WRITTEN = (".so", ".dylib", ".o"), (".a", ".c", ".cpp", ".dll", ".h", ".lib", ".obj")
# Logits are compared up to this size. Beyond it, float32 decides how sure they are.
_SURE = 20
_Outputs = dict[str, np.ndarray]


@dataclass(frozen=True)
class Exported:
    """What `export` wrote."""

    path: Path
    shapes: dict[str, tuple[int, ...]]
    bytes: int
    seconds: float
    agreement: float
    frames_per_second: float
    needs_front_end: bool
    frames: int
    header: Path | None = None

    def __str__(self) -> str:
        y, *outputs = (
            f"{name} [{', '.join(map(str, ('frames', *shape)))}]"
            for name, shape in self.shapes.items()
        )
        front_end = (
            "\nthe front end is not in the file: y must hold the symbols that it gives, with the "
            "clock and the carrier recovered"
        )
        header, runner = (f" and {self.header}", "it") if self.header else ("", "ONNX Runtime")
        return (
            f"wrote {self.path} ({self.bytes / 1e6:.2g} MB, in {self.seconds:.0f} s){header}: from "
            f"{y} to {' and '.join(outputs)}\n{runner} agreed on {self.agreement:.1%} of "
            f"{self.frames} frames, at {self.frames_per_second:,.0f} frames/s"
        ) + front_end * self.needs_front_end


def export(
    decoder: Decoder | Model,
    path: PathLike,
    n: int | None = None,
    *,
    cpu: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Exported:
    """Write a file that runs without Python or PyTorch, on any number of frames.

    A name that ends in .so or .o gives a native library for C, with the encoder and the decoder,
    and its header beside it. Any other gives an ONNX file, which needs the extra `onnx`.

    The input "y" is float32, with one frame a row. Complex outputs get a last axis for I and Q. The
    file is first run, and is written only if it gives our results. It holds the model's equaliser,
    but not its front end.

    Args:
        decoder: A `Decoder` gives the outputs "message" and "passed", as `Decoder.checked` does. In
            ONNX, a model gives "logits", as `equalise` does.
        path: The file to write.
        n: For a model: the bits in a frame.
        cpu: For a library: "native", or a processor as clang's `-mcpu` names it. By default it runs
            on any x86-64 with AVX2, or elsewhere on any processor of this machine's architecture.
        overwrite: Whether existing files may be replaced.
        progress: Whether to show a bar in a terminal or a notebook.

    Returns:
        The file's `path`, a library's `header`, the size in `bytes`, and the `shapes` of the input
        and outputs after the axis of frames. Also the `seconds` that all this took, and the
        `agreement` and `frames_per_second` on the check's `frames`.

    Examples:
        >>> npl.export(npl.models.LLR(), "logits.onnx", n=8).shapes
        {'y': (8,), 'logits': (8,)}
    """
    start = time.perf_counter()
    file = new_file(path, overwrite)
    task = Task(0, CPU, progress=progress)
    header = new_file(file.with_suffix(".h"), overwrite) if file.suffix in _NATIVE else None
    if file.suffix.lower() in _NOT_WRITTEN or (not header and ".so" in file.suffixes):
        raise InputError(f"{file.name} is no kind of file that export writes; use .so, .o or .onnx")
    if header and isinstance(decoder, Model):
        raise InputError("a native library holds a decoder, so it needs a code; logits go in .onnx")
    if cpu is not None and not header:
        raise InputError(f"cpu={cpu} is for a native library, whose name ends in .so or .o")
    check_traceable((job := _job(decoder, n)).model)
    job.model.cpu().eval().requires_grad_(False)
    for weights in job.model.parameters():  # but not the buffers, some of which need float64
        weights.data = weights.data.float()
    with torch.no_grad(), kernels_allowed(False), task.progress("exporting") as show:
        generator = task.generator(Purpose.TEST)
        trial = _native(job, generator, file, cpu) if header else _onnx(job, generator, show)
    if (agreement := float(job.agrees(trial.ours, trial.theirs).mean())) < _LEAST_AGREEMENT:
        raise InputError(
            f"{'the library' if header else 'ONNX Runtime'} gave our result on only "
            f"{agreement:.0%} of {job.frames} frames, so {file} was not written; an untrained "
            "model does that, since rounding decides its bits"
        )
    write_atomically(file, trial.content)
    if header:
        write_atomically(header, trial.header)
    shapes = {name: array.shape[1:] for name, array in ({"y": trial.y} | trial.ours).items()}
    figures = len(trial.content), time.perf_counter() - start, agreement, job.frames / trial.seconds
    return Exported(file, shapes, *figures, bool(job.model.front_end), job.frames, header)


@dataclass(frozen=True)
class _Trial:
    """What is to be written, and what it and the tensor path give for y, it in `seconds`."""

    content: bytes
    y: np.ndarray
    ours: _Outputs
    theirs: _Outputs
    seconds: float
    header: str = ""


class _Equalising:
    names: tuple[str, ...] = ("logits",)
    frames = _FRAMES

    def __init__(self, model: Model, n: int) -> None:
        self.model, self.n, self.notes = model, n, {"logits": "log P(1) / P(0)"}

    def __call__(self, y: Tensor) -> tuple[Tensor, ...]:
        return (equalise(self.model, self.outputs(y), self.n),)

    def outputs(self, y: Tensor) -> Tensor:
        return torch.view_as_complex(y) if self.model.layout.is_complex else y

    def examples(self, generator: torch.Generator) -> Tensor:
        x = random_bits((self.frames, self.n), generator, CPU)
        return example_outputs(self.model, x, generator)

    def reference(self, generator: torch.Generator) -> tuple[Tensor, _Outputs]:
        """Examples as the file takes them, and our results for them."""
        y = self.examples(generator)
        y = torch.view_as_real(y) if y.is_complex() else y
        return y, {name: tensor.numpy() for name, tensor in zip(self.names, self(y), strict=True)}

    def agrees(self, ours: _Outputs, theirs: _Outputs) -> np.ndarray:
        one, other = (outputs["logits"].clip(-_SURE, _SURE) for outputs in (ours, theirs))
        return np.isclose(one, other, rtol=0.01, atol=0.01).all(1)


class _Decoding(_Equalising):
    names = "message", "passed"

    def __init__(self, decoder: Decoder) -> None:
        super().__init__(decoder.model, decoder.code.length)
        self.decoder = on_tensor_path(decoder)
        self.notes = {"code": repr(decoder.code), "digest": digest(decoder.code)}
        self.notes["list_size"] = str(decoder.list_size)

    def __call__(self, y: Tensor) -> tuple[Tensor, ...]:
        decoded = self.decoder.checked(self.outputs(y))
        return decoded.message, decoded.passed

    def examples(self, generator: torch.Generator) -> Tensor:
        self.sent = random_bits((self.frames, self.decoder.code.k), generator, CPU)
        self.words = self.decoder.code.encode(self.sent, generator=generator)
        return example_outputs(self.model, self.words, generator)

    def agrees(self, ours: _Outputs, theirs: _Outputs) -> np.ndarray:
        is_same = (ours["message"] == theirs["message"]).all(1)
        is_same &= ours["passed"] == theirs["passed"]
        if not (self.model.alphabet_size or logit_arithmetic(self.model).is_rounded):
            return is_same
        # Whole numbers give ties, which a runtime may break in its own way.
        wrong = [(outputs["message"] != self.sent.numpy()).any(1) for outputs in (ours, theirs)]
        return is_same | (wrong[0] & wrong[1])


def _job(decoder: object, n: int | None) -> _Equalising:
    """What to export, with a copy of the decoder or the model that it may change."""
    if isinstance(decoder, Decoder):
        if n not in (None, decoder.code.length):
            raise InputError(f"n={n}, but the code sends {decoder.code.length} bits; leave out n")
        return _Decoding(copy.deepcopy(decoder))
    if not isinstance(decoder, Model):
        raise InputError(f"cannot export a {type(decoder).__name__}; give a Decoder or a model")
    if n is None:
        raise InputError("the logits of a model need the bits in a frame; add n=1024, for example")
    return _Equalising(copy.deepcopy(decoder), whole_number("n", n, 1, MAX_LENGTH))


def _native(job: Any, generator: torch.Generator, file: Path, cpu: str | None) -> _Trial:
    from neuralpolar.exporting.native import NativeLibrary  # it loads Numba

    decoder, layout = job.decoder, job.model.layout
    floats = job.n * job.model.width * decoder.list_size
    job.frames = min(_FRAMES, max(_FEWEST_FRAMES, _MOST_FLOATS // floats))
    shape = (*layout.block_shape(job.n), *[2] * layout.is_complex)
    library = NativeLibrary(decoder, file, shape, cpu)
    y, ours = job.reference(generator)
    theirs, seconds = library.results(job.sent.numpy(), y.contiguous().numpy())
    if not np.array_equal(theirs["bits"], job.words):
        raise InputError(
            f"the library's encoder differs from the code's, so {file} was not written"
        )
    return _Trial(library.content(), y.numpy(), ours, theirs, seconds, library.header)


def _onnx(job: _Equalising, generator: torch.Generator, show: Callable[..., None]) -> _Trial:
    check_installed("export", "onnx", "onnx", "onnxscript", "onnxruntime")
    if torch.__version__ < "2.9":
        raise InputError(f"export needs PyTorch 2.9 or later, and this is {torch.__version__}")
    from neuralpolar.exporting.inlining import inlined  # these need the extra
    from neuralpolar.exporting.subgraphs import subgraphs

    y, ours = job.reference(generator)
    try:
        content = inlined(subgraphs(job, y, show), y.numpy(), ours, job.notes).SerializeToString()
    except InputError:
        raise
    except (RuntimeError, ValueError, TypeError) as error:  # a user's model may do anything
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"PyTorch cannot export this model: {first_line(cause)}") from error
    return _Trial(content, y.numpy(), ours, *_run(content, y.numpy()))


def _run(content: bytes, y: np.ndarray) -> tuple[_Outputs, float]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        session.run(None, {"y": y[:1]})
        start = time.perf_counter()
        arrays = session.run(None, {"y": y})
    except Exception as error:  # its errors have no other base class
        raise InputError(f"ONNX Runtime cannot run this model: {first_line(error)}") from error
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, arrays, strict=True)), time.perf_counter() - start
