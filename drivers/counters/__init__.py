"""Photon and coincidence counters."""
