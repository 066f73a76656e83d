"""The processes of a run, a simulation and a replay, and how they are kept together."""
