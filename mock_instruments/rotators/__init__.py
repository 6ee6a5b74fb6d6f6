"""Emulated rotation mounts."""
