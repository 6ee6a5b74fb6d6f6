"""Emulated sources for phase shifters."""
