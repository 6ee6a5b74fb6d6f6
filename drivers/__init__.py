"""Instrument drivers, and the bench file that puts them together."""
