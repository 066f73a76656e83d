"""Sources: adapters that turn an acquisition system's stream into `Spikes` and `Edges` events.

`source` defines the interface, and `registry` opens the source that a rig file names. The `*_wire`
modules parse vendors' bytes, and `assembler` groups what they find into events.
"""
