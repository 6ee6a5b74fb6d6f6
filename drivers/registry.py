"""The names that a bench file may use. A module is imported only when a file names it."""

from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from labseq.drivers.tables import Mistake, unknown

DRIVERS = {
    "ELL14": "labseq.drivers.rotators.ell14:ELL14Driver",
    "K10CR1": "labseq.drivers.rotators.apt:APTDriver",
    "KDC101": "labseq.drivers.rotators.apt:APTDriver",
    "ESP300": "labseq.drivers.rotators.esp300:ESP300Driver",
    "SMC100": "labseq.drivers.rotators.smc100:SMC100Driver",
    "CONEX": "labseq.drivers.rotators.smc100:ConexDriver",
    "SR400": "labseq.drivers.counters.sr400:SR400Driver",
    "SG380": "labseq.drivers.nv.sg380:SG380Driver",
    "SMIQ": "labseq.drivers.nv.rohde_schwarz:SMIQDriver",
    "SMB": "labseq.drivers.nv.rohde_schwarz:SMBDriver",
    "SMBV": "labseq.drivers.nv.rohde_schwarz:SMBVDriver",
    "SynthHD": "labseq.drivers.nv.synth_hd:SynthHDDriver",
    "PulseBlaster": "labseq.drivers.nv.pulse_blaster:PulseBlasterDriver",
    "PulseStreamer": "labseq.drivers.nv.pulse_streamer:PulseStreamerDriver",
    "TDC1": "labseq.drivers.counters.tdc1:TDC1Driver",
    "TimeTagger": "labseq.drivers.counters.time_tagger:TimeTaggerDriver",
    "53220A": "labseq.drivers.counters.keysight:Keysight53200Driver",
    "53230A": "labseq.drivers.counters.keysight:Keysight53200Driver",
    "NI-DAQmx": "labseq.drivers.counters.daqmx:DAQmxDriver",
    "LCC25": "labseq.drivers.shifters.lcc25:LCC25Driver",
    "MDT693B": "labseq.drivers.shifters.mdt693b:MDT693BDriver",
    "Keithley2400": "labseq.drivers.shifters.keithley2400:Keithley2400Driver",
    "Qontrol": "labseq.drivers.shifters.qontrol:QontrolDriver",
    "PyMeasure": "labseq.drivers.shifters.pymeasure_property:PropertyDriver",
}

AXIS_KINDS = {
    "half-wave-plate": "labseq.drivers.axes.plate:HalfWavePlate",
    "polariser": "labseq.drivers.axes.plate:Polariser",
    "plate-pair": "labseq.drivers.axes.pair:PlatePair",
    "ramsey": "labseq.drivers.nv.ramsey:Ramsey",
    "phase-shifter": "labseq.drivers.axes.shifter:ShifterTable",
}

# A file says only "function" or "by-hand". The role follows from the table that says so.
_OWN_DRIVERS = {
    "function mount": "labseq.drivers.own.function:FunctionMountDriver",
    "function source": "labseq.drivers.own.function:FunctionSourceDriver",
    "function counter": "labseq.drivers.own.function:FunctionCounterDriver",
    "by-hand mount": "labseq.drivers.own.by_hand:ByHandMountDriver",
    "by-hand counter": "labseq.drivers.own.by_hand:ByHandCounterDriver",
}

_REGISTRIES = {"driver": (DRIVERS, "labseq.drivers"), "kind": (AXIS_KINDS, "labseq.axes")}


def registered(key: str) -> dict[str, str]:
    """Every "driver" or "kind", those from other packages' entry points included."""
    own, group = _REGISTRIES[key]
    return {point.name: point.value for point in entry_points(group=group)} | own


def named_in(table: dict[str, Any], key: str) -> Any:
    """The settings class that a table's "driver" or "kind" names."""
    families = ["function", "by-hand"] if key == "driver" else []
    if key not in table:
        names = ", ".join([*registered(key), *families])
        raise ValueError(f"{key} is missing; set it to one of {names}.")
    name = str(table[key])
    own = _REGISTRIES[key][0] | (_OWN_DRIVERS if families else {})
    known = own if name in own else registered(key)  # entry points take a while to list
    if name not in known:
        raise Mistake(str(unknown(key, name, [*known, *families])), key)
    try:
        return resolve_name(known[name])
    except (ImportError, AttributeError) as error:
        raise Mistake(f"{name} cannot be loaded ({error}); reinstall its package.", key) from error
