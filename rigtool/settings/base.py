"""Reading TOML into validated settings, with errors that say which key to change."""

import sys
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

from rigtool.errors import RigtoolError, nearest
from rigtool.tables import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


class Settings(BaseModel):
    """A table of a settings file. An unknown key is an error, never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"there is no key {key!r}. {nearest(key, cls.model_fields)}")
        return table


S = TypeVar("S", bound=Settings)


def one_of(*choices: str) -> AfterValidator:
    def check(value: str) -> str:
        if value not in choices:
            raise ValueError(f"{value!r} is not known. {nearest(value, choices)}")
        return value

    return AfterValidator(check)


def _beside_the_file(path: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder")
    return path if folder is None else str(folder / Path(path).expanduser())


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
    return validate(cls, toml_table(path), str(path), path.resolve().parent)


def toml_table(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise RigtoolError(
            f"{path} is not valid TOML: {error}. Text needs quotes, decimals need a point, "
            "and a Windows path needs 'single quotes'."
        ) from None


def changed(settings: S, **values: Any) -> S:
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
