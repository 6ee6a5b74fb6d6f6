"""Benches that count coincidences: two analysers, a Hong-Ou-Mandel dip, or a heralded g²."""
