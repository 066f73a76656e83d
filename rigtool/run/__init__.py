"""The processes of a run, a simulation and a replay, and their supervision."""
