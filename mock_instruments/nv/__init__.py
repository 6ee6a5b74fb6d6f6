"""Emulated instruments of an NV-centre bench."""
