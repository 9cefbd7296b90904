"""The entry point. Nothing heavy is imported until a command runs."""

import argparse
import logging
import os
import platform
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name

from neuralpolar import __version__
from neuralpolar.checks import InputError, first_line
from neuralpolar.files import data_folder
from neuralpolar.text import open_text

COMMANDS = {
    "train": "learn a decoder from samples of a channel",
    "design": "choose a code for a decoder and a channel",
    "compare": "measure the error rates of exact and learned decoders",
    "merge": "add up the error counts of a comparison's shards",
    "encode": "turn a file, or an array of messages, into codewords",
    "transmit": "send codewords through a simulated channel",
    "decode": "get the file or the messages back from what was received",
    "convert": "import or export an information set or a reliability order",
    "export": "write an encoder and a decoder as a library for C, or a decoder as ONNX",
    "capacity": "estimate a channel's information rate, or find its best input",
    "compress": "compress a file with a polar source code",
    "decompress": "restore a compressed file",
    "bench": "measure speed, beside Sionna if it is installed",
}

# Each command is the function `run_COMMAND` of one of these modules.
_MODULES = {
    "learning": ("train", "capacity"),
    "comparing": ("design", "compare", "merge"),
    "transfer": ("encode", "transmit", "decode"),
    "conversion": ("convert", "export"),
    "compression": ("compress", "decompress"),
    "bench": ("bench",),
}
_LAUNCHERS = ("joblib", "submitit")
_USAGE = "\n".join(
    [
        "usage: neuralpolar COMMAND [KEY=VALUE ...]\n",
        *(f"  {name:12}{purpose}" for name, purpose in COMMANDS.items()),
        "\n`neuralpolar COMMAND --help` lists a command's keys.",
    ]
)


class _JobFailed(BaseException):
    """Carries a job's error past Hydra, which would print lines of its own."""


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), flush=True)


def main() -> int:
    arguments = sys.argv[1:]
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        print(__version__ if arguments == ["--version"] else _USAGE)
        return 0
    try:
        _run(arguments[0], arguments[1:])
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except (Exception, _JobFailed) as caught:
        error = caught.args[0] if isinstance(caught, _JobFailed) else caught
        if isinstance(error, BrokenPipeError):  # the output's reader, such as head, has left
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        message = _explain(error, arguments[0])
        if message is None or os.environ.get("NEURALPOLAR_TRACEBACK"):
            raise error from error.__cause__
        print(f"error: {message}", file=sys.stderr)
        return 1
    return 0


def _run(command: str, overrides: list[str]) -> None:
    if command not in COMMANDS:
        raise InputError(f"{command!r} is not a command; use one of {', '.join(COMMANDS)}")
    from unittest import mock

    import hydra
    from omegaconf import OmegaConf

    from neuralpolar.cli.overrides import with_quoted_paths

    origin = platform.node(), os.getpid()
    module = next(name for name, commands in _MODULES.items() if command in commands)

    def job(config: object) -> None:
        try:
            with _printing():
                command_line = resolve_name("neuralpolar.cli.job:Job")(config)
                resolve_name(f"neuralpolar.cli.{module}:run_{command}")(command_line)
        except Exception as error:
            if (platform.node(), os.getpid()) == origin:
                raise _JobFailed(error) from None
            raise  # a launcher brings it back, once the other jobs have ended

    # Launchers need the default `out` before Hydra can name the job.
    OmegaConf.register_new_resolver("command", lambda: command, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them
    sys.argv = [f"neuralpolar {command}", *with_quoted_paths(command, overrides)]
    # Python 3.14 expands every help text at once, and one of Hydra's is no string.
    no_help = mock.patch.object(
        argparse.ArgumentParser, "_check_help", lambda *_: None, create=True
    )
    reader = "hydra._internal.core_plugins.file_config_source.open"  # it knows only UTF-8
    with no_help, mock.patch(reader, lambda name, **_: open_text(Path(name)), create=True):
        hydra.main(str(data_folder("configs")), command, version_base="1.3")(job)()


def _explain(error: Exception, command: str) -> str | None:
    """One line on an error that the user can mend, or None for a fault of this program."""
    line = first_line(error)
    is_allocation = "out of memory" in line or "allocate memory" in line
    match error:
        case InputError():
            return " ".join(str(error).split())
        case OSError(options=[_, *_] as options, missing_cfg_file=choice):  # type: ignore[misc]
            group, _, name = str(choice).rpartition("/")
            if group == "hydra/launcher" and (extra := name.partition("_")[0]) in _LAUNCHERS:
                return f"{group}={name} needs the extra `{extra}`, as in pip install '.[{extra}]'"
            return f"{group}={name} is unknown; use one of {', '.join(options)}"
        case OSError():
            return f"{error.filename}: {error.strerror}" if error.filename else line
        case MemoryError() | RuntimeError() if is_allocation or isinstance(error, MemoryError):
            return "out of memory; use a smaller model, batch, list or block length"
    if (library := type(error).__module__.split(".")[0]) == "yaml":
        return "a config is not valid YAML: " + " ".join(str(error).split())
    if library not in ("hydra", "omegaconf"):
        return None
    if line.startswith("Could not override") and "To append" in str(error):
        return f"unknown key {line.split()[3].rstrip('.')}; see `neuralpolar {command} --help`"
    if override := vars(error).get("override"):
        return f"cannot read {override!r} ({line}); write KEY=VALUE, and quote unusual values"
    return f"{line} ({first_line(error.__cause__)})" if error.__cause__ else line


@contextmanager
def _printing() -> Iterator[None]:
    """Show the library's notes, and its warnings without their place in the code."""
    log, handler = logging.getLogger("neuralpolar"), _Printer()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # between other libraries
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = True
