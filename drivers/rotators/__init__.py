"""Motorised mounts for waveplates and polarisers."""
