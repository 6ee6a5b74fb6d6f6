"""Sources of photon pairs, and the detectors whose coincidences a counter sees."""
