"""The shipped NV bench, with any of its instruments or keys exchanged."""

import tomllib

import tomlkit

from labseq.procedures.setup import Setup, shipped_text

BLASTER = {"driver": "PulseBlaster", "resource": "0", "clock": "500 MHz"}
TAGGER = {"driver": "TimeTagger", "resource": "1740000JG2", "gate_channels": [2, 3]}
# Without IQ the whole carrier passes, so less power makes the same pulse.
NO_IQ = {"source": {"iq": False, "power": "-10.92 dBm"}}


def nv_text(source=(), timing=(), sequencer=None, counter=None, **axis):
    tables = tomllib.loads(shipped_text("mock-nv"))
    own = tables["axis"] = tables["axis"] | axis
    own["source"] |= dict(source)
    own["timing"] |= dict(timing)
    own["sequencer"] = sequencer or own["sequencer"]
    if counter:
        detector = ("detectors", "dark_rate", "background_rate", "dead_time")
        tables["counter"] = {key: tables["counter"][key] for key in detector} | counter
    return tomlkit.dumps(tables)


def nv_bench(mock=(), **edits):
    return Setup("nv.toml", text=nv_text(**edits), mock=dict(mock), fast=True)


def source_of(mock):
    return next(each for each in mock.emulators.values() if each.site.name == "axis.source")


def is_all_off(mock):
    held = mock.physics.bursts[-1]
    is_dark = [step[1:] for step in held.steps] == [(0, (0, 0))]
    is_silent = mock.physics.carrier.power_dbm == float("-inf")
    return is_dark and is_silent and held.start_s <= mock.timeline.now_s()
