"""Objects from config groups that name a `_target_`."""

import inspect
from collections.abc import Collection, Mapping
from pkgutil import resolve_name
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from neuralpolar.channels.base import parameters_of
from neuralpolar.checks import Config, InputError, first_line, target_of
from neuralpolar.cli.job import imported, keys_of


def parameters(group: str, config: Config) -> Mapping[str, inspect.Parameter]:
    """The parameters of the group's target."""
    if (name := target_of(config)) is None:
        raise InputError(f"{group} needs a _target_, such as my_module.MyClass")
    target = imported(f"{group}._target_", name)
    if not callable(target):
        raise InputError(f"{group}._target_={name} is not callable")
    try:
        return parameters_of(target)
    except ValueError:  # a built-in function, which can only be meant to take x
        return {"x": inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)}


def check_harmless(name: str, group: str, stored: Any, allowed: Collection[str]) -> None:
    """A file must not choose code to run, nor have its text interpolated."""
    target = target_of(stored)
    arguments = {key: value for key, value in stored.items() if key != "_target_"} if target else {}
    if str(target) not in allowed or any(mark in repr(arguments) for mark in ("_target_", "${")):
        raise InputError(
            f"{name} was made with {target}, which a file may not load; "
            f"give it with {group}=... or {group}._target_=..."
        )


def create(group: str, config: Config, **extras: Any) -> Any:
    """Call the target with the group's keys. A function that needs more is bound to them."""
    needed = [
        name
        for name, parameter in parameters(group, config).items()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        and name not in config
    ]
    is_bound = bool(needed) and not inspect.isclass(resolve_name(config["_target_"]))
    with keys_of(group, config):
        try:
            bound = instantiate({**config, "_partial_": True}, _convert_="all")
            return bound if config.get("_partial_", is_bound) else bound(**extras)
        except (InputError, OSError):
            raise
        except Exception as error:
            cause = error.__cause__ if isinstance(error, InstantiationException) else None
            raise InputError(
                f"{group} {config['_target_']} cannot be made: {first_line(cause or error)}"
            ) from error
