"""The spellings of a VISA address."""

import re

from pyvisa import rname


def is_serial(resource: str) -> bool:
    return bool(re.match("ASRL|COM[0-9]+$", resource.strip().upper()))


def is_spelt_out(resource: str) -> bool:
    """Whether this is an address in full, and so no alias."""
    return "::" in resource


def without_com_alias(resource: str) -> str:
    """COM3 is an alias that a vendor's VISA knows, and PyVISA-py does not."""
    port = re.fullmatch("COM([0-9]+)", resource, re.IGNORECASE)
    return f"ASRL{port[1]}::INSTR" if port else resource


def canonical(resource: str) -> str:
    """One spelling for GPIB::23 and GPIB0::23::INSTR, and for COM3 and ASRL3::INSTR."""
    name = without_com_alias(resource.strip().upper())
    try:
        return rname.to_canonical_name(name)
    except rname.InvalidResourceName:
        return name
