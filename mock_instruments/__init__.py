"""Emulators that speak the wire protocols of real instruments, coupled by shared physics."""
