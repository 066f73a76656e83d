"""The commands' flags: a function for each command, which adds them to its parser.

Nothing here imports anything slow, so that --help is quick.
"""
