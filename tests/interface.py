"""What a release offers to programs: names, arguments, commands and config keys."""

import dataclasses
import inspect
from functools import cache

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import neuralpolar as npl
from neuralpolar.cli.main import COMMANDS

GROUPS = {"channel": "train", "input": "train", "model": "train", "experiment": "compare"}


def arguments(function):
    """Each as "name", "name=default", or with a leading * if it must be given by name."""
    found = []
    for name, own in inspect.signature(function).parameters.items():
        mark = {own.KEYWORD_ONLY: "*", own.VAR_KEYWORD: "**", own.VAR_POSITIONAL: "..."}
        default = "" if own.default is own.empty else f"={own.default!r}"
        found.append(mark.get(own.kind, "") + name + default)
    return found


def names(holder=npl, prefix=""):
    """Each public name, with its arguments if it can be called."""
    found = {}
    for name in holder.__all__:
        value = getattr(holder, name)
        if inspect.ismodule(value):
            found |= names(value, f"{name}.")
            continue
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[prefix + name] = None if is_error else arguments(value)
        for kind in getattr(value, "__mro__", []):
            if kind.__module__.startswith("neuralpolar"):
                fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else []
                for member in [*vars(kind), *(field.name for field in fields)]:
                    if not member.startswith("_"):
                        own = getattr(value, member, None)
                        is_method = inspect.isroutine(own) and callable(own)
                        found[f"{prefix}{name}.{member}"] = arguments(own) if is_method else None
    return found


def flattened(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key


@cache
def keys(folder):
    """The keys of each command, and of each choice in a group."""
    found = {}
    with initialize_config_dir(str(folder), version_base="1.3"):
        for command in COMMANDS:
            found[command] = list(flattened(OmegaConf.to_container(compose(command))))
        for group, command in GROUPS.items():
            for choice in (f"{group}={path.stem}" for path in sorted(folder.glob(f"{group}/*"))):
                own = flattened(OmegaConf.to_container(compose(command, [choice])))
                found[f"{command} {choice}"] = [key for key in own if key.startswith(group)]
    return found
