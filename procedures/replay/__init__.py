"""Analysing counts that are already on disk."""
