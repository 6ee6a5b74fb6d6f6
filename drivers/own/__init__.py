"""Instruments that labseq has no driver for: the user's own functions, or their own hands."""
