"""A stand-in for any PyMeasure instrument: it remembers what is set, and says it back.

The commands come from the PyMeasure class itself, so this tries out a bench file, and proves
nothing about the class.
"""

import functools
import inspect
import re
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from pymeasure.adapters import FakeAdapter
from pymeasure.instruments import Channel

from labseq.mock_instruments.emulator import Site, WireEmulator

COMMON_ANSWERS = {"*IDN?": "labseq,emulated instrument,0,0", "SYST:ERR?": '0,"No error"'}
COMPLIANCE_V = 200.0


@dataclass
class Register:
    query: str | None
    assignment: re.Pattern[str]
    value: str = "0"

    @classmethod
    def of(cls, instrument: Any, path: str) -> "Register":
        *steps, name = path.split(".")
        owner = functools.reduce(getattr, steps, instrument)
        member = getattr(type(owner), name)

        def command(verb: str) -> Any:
            text = (
                inspect.signature(getattr(member, f"f{verb}")).parameters[f"{verb}_command"].default
            )
            if text and isinstance(owner, Channel):
                text = owner.insert_id(text)
            return text and text.strip()

        start, end = re.split(r"%[-+0-9.]*[a-zA-Z]", command("set"))
        return cls(command("get"), re.compile(f"{re.escape(start)}(.+){re.escape(end)}"))


class PropertyEmulator(WireEmulator):
    """Its output is live while every switch that the table turns on in `before` is on."""

    byte_s = 1e-5
    request_s = 0.002

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        table = site.table
        maker, model = table["model"].split(".")[-2:]
        try:
            instrument = resolve_name(f"pymeasure.instruments.{maker}:{model}")(FakeAdapter())
            paths = table["setting"], *table["before"], *table["after"]
            self.registers = {path: Register.of(instrument, path) for path in paths}
        except Exception as error:  # a constructor or a property may do anything
            raise ValueError(
                f"{model}.{table['setting']} cannot be simulated ({error}); check the name, or "
                "delete the [mock] table."
            ) from error
        self._end = table["read_termination"] or "\r\n"
        self.power_on()

    def power_on(self) -> None:
        for register in self.registers.values():
            register.value = "0"
        self._drive()

    def handle(self, request: bytes) -> None:
        command = request.decode("latin-1").strip()
        answers = COMMON_ANSWERS | {each.query: each.value for each in self.registers.values()}
        if command in answers:
            self.reply((answers[command] + self._end).encode())
            return
        for register in self.registers.values():
            if assigned := register.assignment.fullmatch(command):
                register.value = assigned[1]
                self._drive()

    def _drive(self) -> None:
        table, load = self.site.table, self.site.physics
        switches = [
            self.registers[path] for path, value in table["before"].items() if value is True
        ]
        live = all(each.value.upper() not in ("0", "OFF") for each in switches)
        level = float(self.registers[table["setting"]].value) if live else 0.0
        if table["unit"] == "A":
            load.apply_current(self.now_s, level, COMPLIANCE_V)
        else:
            load.apply_voltage(self.now_s, level)
