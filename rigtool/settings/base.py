"""Reading TOML into validated settings, with errors that say which key to change."""

import os
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.text.toml import read_toml_table


class Settings(BaseModel):
    """A table of a settings file. An unknown key is an error, never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"there is no key {key!r}. {suggest_name(key, cls.model_fields)}")
        return table


S = TypeVar("S", bound=Settings)


def one_of(*choices: str) -> AfterValidator:
    def check(value: str) -> str:
        if value.lower() not in choices:
            raise ValueError(f"{value!r} is not known. {suggest_name(value, choices)}")
        return value.lower()

    return AfterValidator(check)


def checked_by(check: Callable[[Any], object]) -> AfterValidator:
    """For a value that `check` may refuse with a RigtoolError."""

    def checked(value: Any) -> Any:
        try:
            check(value)
        except RigtoolError as error:
            raise ValueError(str(error)) from None
        return value

    return AfterValidator(checked)


def path_from(folder: Path, written: str) -> Path:
    """A path in a settings file, which may have been written on Windows."""
    if "\0" in written:
        raise ValueError("a path cannot hold a null character.")
    windows = PureWindowsPath(written)
    if os.name != "nt" and not os.path.exists(folder / written):  # noqa: PTH110 (it never raises)
        if windows.drive and not written.startswith("/"):
            return Path(written)  # Whoever opens it names it as it was written.
        written = written.replace("\\", "/")
    return folder / os.path.expanduser(written)  # noqa: PTH111 (the same)


def _beside_the_file(path: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder")
    return path if folder is None else str(path_from(folder, path))


FilePath = Annotated[str, AfterValidator(_beside_the_file)]
Positive = Annotated[float, Field(gt=0)]
Delay = Annotated[float, Field(ge=0, le=1)]
Fraction = Annotated[float, Field(gt=0, le=1)]
TimeConstant = Annotated[float, Field(gt=0, allow_inf_nan=True)]


def validate(cls: type[S], table: dict[str, Any], source: str, folder: Path | None = None) -> S:
    """Check a table. Relative paths in it are taken from `folder`."""
    try:
        return cls.model_validate(table, context={"folder": folder})
    except pydantic.ValidationError as error:
        problems = "\n".join(f"  {_describe(problem)}" for problem in error.errors())
        raise RigtoolError(f"{source}:\n{problems}") from None


def read_toml(cls: type[S], path: Path) -> S:
    return validate(cls, read_toml_table(path, cls.model_fields), str(path), path.resolve().parent)


def with_changes(settings: S, **values: Any) -> S:
    """A validated copy with those of `values` that are not None: what flags do to a file."""
    given = {key: value for key, value in values.items() if value is not None}
    return validate(type(settings), {**settings.model_dump(), **given}, "An option is wrong")


def _describe(problem: Any) -> str:
    where = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "missing":
        what = "this is required. Add it."
    elif problem["type"] in ("tuple_type", "too_long"):
        what = f"should be a pair, written [a, b], but is {problem['input']!r}."
    elif problem["type"] == "model_type":
        what = f"should be a table, written [{where}] on a line of its own."
    elif problem["type"] == "value_error":
        what = str(problem["ctx"]["error"])
    else:
        what = f"{problem['msg'].replace('Input ', '')}, but is {problem['input']!r}."
    return f"{where}: {what}" if where else what
