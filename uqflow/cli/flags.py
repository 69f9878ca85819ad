"""Flags made from settings models, so that a flag and its config key are one definition."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from uqflow.cli.console import print_warning
from uqflow.core.errors import InputError
from uqflow.core.settings import Settings, leaves, refuse_unknown_keys
from uqflow.formats.text.config import read_config

Command = TypeVar("Command", bound=Callable[..., None])
ConfigFlag = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE.toml", help="Settings file; a flag beats it."),
]


def with_flags(*models: type[Settings]) -> Callable[[Command], Command]:
    """Give a command ``(…, **flags)`` one option per field of the models.

    A ``bool`` is a switch, a ``list`` may be repeated, and a nested model is for the config alone
    unless it has a metavar. Values arrive as text, or None where not given; `resolve` validates
    them.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        flags = [
            _parameter(name, field, [key for key, own in model.short_names.items() if own == name])
            for model in models
            for name, field in model.model_fields.items()
            if field.json_schema_extra or not all(map(_is_table, leaves(field.annotation)))
        ]
        command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
        return command

    return decorate


def resolve(flags: dict[str, Any], config: Path | None, *models: type[Settings]) -> list[Any]:
    """One validated instance of each of ``models``, from the ``config`` file and the ``flags``.

    A flag beats the config, and one that is None was not given. An error in a value that came from
    the config names that file.
    """
    known = [name for model in models for name in model.model_fields]
    values = read_config(config, known, print_warning) if config else {}
    try:
        for model in models:
            values = model.spelled_out(values)
        refuse_unknown_keys(values, known)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None
    given = {name: value for name, value in flags.items() if value not in (None, [], ())}
    try:
        return [
            model.parse({k: v for k, v in (values | given).items() if k in model.model_fields})
            for model in models
        ]
    except InputError as error:
        from_config = any(f"'{name}" in str(error) for name in values.keys() - given.keys())
        raise InputError(f"{config}: {error}") if from_config else error from None


def _is_table(leaf: Any) -> bool:
    return isinstance(leaf, type) and issubclass(leaf, BaseModel | dict)


def _parameter(name: str, field: FieldInfo, short_names: list[str]) -> inspect.Parameter:
    flag = "--" + name.replace("_", "-")
    kinds = [leaf for leaf in leaves(field.annotation) if not _is_table(leaf)]
    choices = [leaf for leaf in kinds if isinstance(leaf, str)]
    default = field.default
    stated = f" Default: {default}" if type(default) in (str, int, float) else ""
    text = (field.description or "") + stated
    options: dict[str, Any] = {"help": text, "show_default": False}
    kind: Any = str
    if kinds == [bool]:
        # Both ways, so that a flag can undo what a config sets.
        opposite = flag.replace("--no-", "--") if name.startswith("no_") else f"--no-{flag[2:]}"
        kind, flag = bool, f"{flag}/{opposite}"
    else:
        names = {int: "N", float: "X", Path: "FILE", str: "TEXT"}
        extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
        spelled = "|".join(dict.fromkeys(names.get(leaf, str(leaf)) for leaf in kinds))
        options["metavar"] = extra.get("metavar", spelled)
        if choices:
            options["autocompletion"] = lambda: choices
        if get_origin(field.annotation) is list:
            kind = list[str]
    spellings = [flag, "-o"] if name == "output" else [flag]
    spellings += ["--" + short.replace("_", "-") for short in short_names]
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, typer.Option(*spellings, **options)],
    )
