"""Protocols: what to show, how to analyse it and when to stop."""

from pathlib import Path

from rigtool.errors import RigtoolError, nearest
from rigtool.settings.analysis import Analysis, Stop
from rigtool.settings.base import Positive, Settings, read_toml
from rigtool.settings.neuron import Neuron
from rigtool.settings.stimulus import AnyStimulus


class Protocol(Settings):
    description: str = ""
    duration_s: Positive = 600.0
    stimulus: AnyStimulus
    analysis: Analysis = Analysis()
    stop: Stop = Stop()
    neuron: Neuron = Neuron()


def shipped_folder() -> Path:
    """protocols/: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return next(f / "protocols" for f in (package, package.parent) if (f / "protocols").is_dir())


def shipped_protocols() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder().glob("*.toml"))}


def load_protocol(name_or_path: str) -> Protocol:
    path, shipped = Path(name_or_path), shipped_protocols()
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return read_toml(Protocol, path)
    if name_or_path not in shipped:
        raise RigtoolError(
            f"There is no protocol {name_or_path!r}. {nearest(name_or_path, shipped)}"
        )
    return read_toml(Protocol, shipped[name_or_path])
