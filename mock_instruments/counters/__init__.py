"""Emulated counters."""
