"""A file as it is named on the command line."""

import os
from dataclasses import dataclass
from pathlib import Path

from rigtool.core.errors import RigtoolError

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".asc", ".text", ".dat")


@dataclass(frozen=True)
class Location:
    """FILE, or FILE:NAME for one of the things in it. A FILE may be a folder."""

    path: Path
    name: str = ""

    @classmethod
    def of(cls, argument: str | Path) -> "Location":
        text = os.path.expanduser(argument)  # noqa: PTH111 (unlike Path's, these never raise)
        colons = [at for at, letter in enumerate(text) if letter == ":" and at > 1]
        for at in (len(text), *reversed(colons)):
            for path in (text[:at], text[:at].replace("\\", "/")):
                if os.path.exists(path):  # noqa: PTH110
                    return cls(Path(path), text[at + 1 :])
        raise RigtoolError(f"There is no file {argument}. Check the path.")

    @property
    def suffix(self) -> str:
        return "" if self.path.is_dir() else self.path.suffix.lower()

    def __str__(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)
