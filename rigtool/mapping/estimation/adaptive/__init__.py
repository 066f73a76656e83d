"""`adaptive`: RLS under a prior that each unit learns for itself. See docs/methods.md."""
