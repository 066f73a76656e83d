"""The commands: what each is for, its flags, and the function that carries it out."""

import argparse

from rigtool.cli.flags import rig, sessions
from rigtool.core.version import __version__

# A function is named, and not imported, so that a command loads only what it needs.
_COMMANDS = {
    "simulate": ("run a protocol on model neurons", rig.simulate, "live_commands.simulate"),
    "run": ("run a protocol on the rig", rig.run, "live_commands.run"),
    "resume": ("go on with a protocol that was interrupted", rig.resume, "live_commands.resume"),
    "attach": (
        "analyse and watch a run from a second computer",
        rig.attach,
        "live_commands.attach",
    ),
    "sessions": (
        "list a folder's sessions, with their units and verdicts",
        sessions.sessions,
        "sessions.list_sessions",
    ),
    "replay": ("analyse a session again", sessions.replay, "live_commands.replay"),
    "fit": (
        "fit a model to each unit, and score it on held-out data",
        sessions.fit,
        "analysis_commands.fit",
    ),
    "report": (
        "write a session's results as one HTML page",
        sessions.report,
        "analysis_commands.report",
    ),
    "add-spikes": (
        "attach re-sorted spikes to a session",
        sessions.add_spikes,
        "file_commands.add_spikes",
    ),
    "import": ("make a session from your own files", sessions.import_, "file_commands.import_"),
    "export": ("write a session as NWB, or for MATLAB", sessions.export, "file_commands.export"),
    "protocols": (
        "list the protocols that come with rigtool",
        rig.protocols,
        "protocols.list_protocols",
    ),
    "preview": (
        "show what a protocol would do, without recording",
        rig.preview,
        "live_commands.preview",
    ),
    "new-rig": ("write a commented rig file to start from", rig.new_rig, "rig_commands.new_rig"),
    "listen": ("show what an acquisition system is sending", rig.listen, "rig_commands.listen"),
    "check": (
        "test the screen, the link, the photodiode and the disk",
        rig.check,
        "rig_commands.check",
    ),
    "calibrate": ("measure the screen with a photometer", rig.calibrate, "rig_commands.calibrate"),
    "emulate": ("stand in for Open Ephys", rig.emulate, "rig_commands.emulate"),
    "keys": ("make the keys that join two computers", rig.keys, "rig_commands.keys"),
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rigtool", description="Map visual receptive fields while you record."
    )
    parser.add_argument("--version", action="version", version=f"rigtool {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, add_flags, function) in _COMMANDS.items():
        # No abbreviations: a later flag must not change what a script's short form means.
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(function=function)
        add_flags(own)
    return parser
