"""Sources that drive a phase shifter."""
