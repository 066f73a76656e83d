"""A file as it is named on the command line."""

import os
from dataclasses import dataclass
from pathlib import Path

from rigtool.core.errors import RigtoolError

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".asc", ".text", ".dat")


@dataclass(frozen=True)
class Location:
    """A file or a folder, and perhaps the name of an array, a column or a line in it."""

    path: Path
    name: str = ""

    @classmethod
    def of(cls, argument: str | Path) -> "Location":
        """Parse FILE or FILE:NAME, taking the longest FILE that exists.

        The colon after a Windows drive's letter never starts a name, and backslashes may stand for
        slashes on any system.
        """
        text = os.path.expanduser(argument)  # noqa: PTH111 (unlike Path's, these never raise)
        colons = [index for index, letter in enumerate(text) if letter == ":" and index > 1]
        for end in (len(text), *reversed(colons)):
            for path in (text[:end], text[:end].replace("\\", "/")):
                if os.path.exists(path):  # noqa: PTH110
                    return cls(Path(path), text[end + 1 :])
        raise RigtoolError(f"There is no file {argument}. Check the path.")

    @property
    def suffix(self) -> str:
        """The file's suffix, in lower case; empty for a folder."""
        return "" if self.path.is_dir() else self.path.suffix.lower()

    def refuse_name(self, because: str) -> None:
        """Refuse a name, for a file that is only ever read whole.

        Args:
            because: follows the path in the message, as in "is one row of times".
        """
        if self.name:
            raise RigtoolError(f"{self.path} {because}. Leave out :{self.name}.")

    def __str__(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)
