"""Microwave source and pulse sequencer of an NV-centre bench."""
