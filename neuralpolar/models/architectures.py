"""The name of a model's class in files, and how to make the model again.

A file can name only a class that the program has already imported, never code of its own.
"""

import json
from collections.abc import Callable, Iterator
from pkgutil import resolve_name
from typing import Any, TypeVar

from neuralpolar.channels.base import is_users, parameters_of
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import Config, InputError
from neuralpolar.models.base import Model
from neuralpolar.models.learned import BUILT_IN_MODELS, NAMED_VARIANTS, LearnedModel

_Model = TypeVar("_Model", bound=Model)


def architecture_of(kind: type) -> str:
    """A model class's name in files: its own `architecture`, or else its full name."""
    return vars(kind).get("architecture") or f"{kind.__module__}.{kind.__qualname__}"


def users_kinds() -> list[type[Model]]:
    """The subclasses of `Model` that the user's program has defined."""
    unnamed = (
        kind
        for kind in _subclasses(Model)
        if is_users(kind) and not (issubclass(kind, LearnedModel) and "architecture" in vars(kind))
    )
    return [*unnamed, *NAMED_VARIANTS.values()]


def _subclasses(kind: Any) -> Iterator[type[Model]]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


def kind_named(name: str) -> type[Model]:
    """The class with this name in files. One that was defined twice counts as the later one."""
    if name in BUILT_IN_MODELS:
        return resolve_name(BUILT_IN_MODELS[name])
    kinds = {architecture_of(kind): kind for kind in users_kinds()}
    # A script's classes are those of __main__ while it runs, and of its name once it is imported.
    moved = [
        kind
        for kind in kinds.values()
        if name.endswith(f".{kind.__qualname__}")
        and "__main__" in (kind.__module__, name.partition(".")[0])
    ]
    if name not in kinds and len(moved) != 1:
        raise InputError(
            f"architecture={name!r} is unknown; a class of your own must be imported first, "
            "as by imports=[MODULE]"
        )
    return kinds.get(name) or moved[0]


def options_of(model: Model) -> Config:
    """The constructor's arguments, apart from `layout` and `process`. Training settles "auto"."""
    settled = getattr(model, "options", {})
    if not is_users(kind := type(model)) or kind in NAMED_VARIANTS.values():
        return settled
    arguments = dict(vars(model).get("_arguments", {}))
    arguments = {key: arguments[key] for key in arguments if key not in ("layout", "process")}
    is_open = [
        key for key, value in arguments.items() if isinstance(value, str) and value == "auto"
    ]
    return arguments | {key: settled[key] for key in is_open if key in settled}


def check_storable(model: Model) -> None:
    name = type(model).__name__
    is_built_in = architecture_of(type(model)) in BUILT_IN_MODELS
    if not (isinstance(model, Model) and (is_built_in or is_users(type(model)))):
        raise InputError(
            f"a {name} cannot be saved; files hold {', '.join(BUILT_IN_MODELS)}, and your own "
            "subclasses of Model"
        )
    for key, value in options_of(model).items():
        try:
            json.dumps(value)
        except (TypeError, ValueError):
            raise InputError(
                f"a {name} cannot be saved, since its argument {key} is a {type(value).__name__}; "
                "let its constructor take only numbers, text and lists"
            ) from None


def accepted(make: Callable[..., object], layout: Layout, process: InputProcess | None) -> Config:
    """The arguments `layout` and `process`, as far as a class or a function takes them."""
    parameters = parameters_of(make)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    both = {"layout": layout, "process": process}
    return {key: value for key, value in both.items() if takes_any or key in parameters}


def remade(
    model: _Model, layout: Layout, process: InputProcess | None, **changes: object
) -> _Model:
    """A new, untrained model like this one."""
    kind = type(model)
    return kind(**options_of(model) | changes, **accepted(kind, layout, process))
