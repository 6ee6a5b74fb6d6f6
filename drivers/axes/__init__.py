"""Axis kinds: how a direction on the Bloch sphere becomes instrument settings."""
