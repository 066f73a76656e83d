"""Adapters that turn an acquisition system's stream into `Spikes` events."""
