"""Events in, snapshots out. Deterministic: it reads no clock."""
