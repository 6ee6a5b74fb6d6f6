"""Counters on which the user chooses the inputs, for detectors, a herald or gate lines."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import StrictInt, model_validator

from labseq.drivers.counters.base import CounterDriver, PerDetector
from labseq.drivers.counters.coincidences import CoincidenceDriver, Detector, Layout
from labseq.drivers.counters.gated import GatedCounterDriver, Gates
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.tables import Mistake

Channels = Annotated[tuple[StrictInt, StrictInt], PerDetector]


class InputsDriver(CounterDriver):
    channels: Channels = (1, 2)

    @property
    def sockets(self) -> range:
        """The numbers on the instrument's inputs."""
        return range(1, 3)

    @property
    def inputs(self) -> tuple[int, ...]:
        """Those of the detectors: (plus,) or (plus, minus)."""
        return self.channels[: self.detectors]

    def check_inputs(self, inputs: Sequence[int], *keys: str) -> None:
        """`keys` lead to the key that a refusal points at."""
        for number in inputs:
            if number not in self.sockets:
                raise Mistake(
                    f"the {self.driver} has no input {number}; "
                    f"use {self.sockets[0]} to {self.sockets[-1]}.",
                    *keys,
                )
            if inputs.count(number) > 1:
                raise Mistake(f"input {number} is used twice; give each signal its own.", *keys)

    @model_validator(mode="after")
    def _detectors_fit(self) -> Self:
        self.check_inputs(self.inputs, "channels")
        return self


class HeraldedDriver(InputsDriver):
    """With a `herald`, an outcome is a coincidence between it and a detector."""

    herald: StrictInt | None = None

    @model_validator(mode="after")
    def _herald_fits(self) -> Self:
        if self.herald is not None:
            self.check_inputs([*self.inputs, self.herald], "herald")
            if not self.coincidence_window:
                raise ValueError(
                    "accidentals cannot be told without a coincidence_window; give its full "
                    'width, such as "2 ns", or leave out herald.'
                )
        return self


class PairInputsDriver(HeraldedDriver, CoincidenceDriver):
    """On a bench of two arms, `channels` are Alice's inputs."""

    later_keys = CoincidenceDriver.later_keys | {"bob_channels"}

    bob_channels: Channels | None = None

    def input_of(self, detector: Detector) -> int:
        if detector.side == "own":
            return self.channels[detector.port]
        if detector.side == "bob" and self.bob_channels is not None:
            return self.bob_channels[detector.port]
        if detector.side == "herald" and self.herald is not None:
            return self.herald
        key = "bob_channels" if detector.side == "bob" else "herald"
        raise Mistake(
            f"counter.{key} is missing; name the input of {detector.name} in it.", "counter"
        )

    def check_layout(self, layout: Layout) -> None:
        sides = {each.side for each in layout.detectors}
        for side, key in (("herald", "herald"), ("bob", "bob_channels")):
            if side not in sides and getattr(self, key) is not None:
                raise Mistake(
                    f"this bench has no use for counter.{key}; leave it out.", "counter", key
                )
        key = "bob_channels" if "bob" in sides else "channels"
        self.check_inputs([self.input_of(each) for each in layout.detectors], "counter", key)
        if not self.coincidence_window:
            raise Mistake(
                'counter.coincidence_window is missing; give its full width, such as "2 ns".',
                "counter",
            )


class GateLinesDriver(InputsDriver, GatedCounterDriver):
    """On a pulsed bench, it follows the sequencer's two gate lines."""

    gate_channels: tuple[StrictInt, ...] = ()

    def check_gates(self, gates: Gates) -> None:
        if len(self.gate_channels) != 2:
            raise Mistake(
                f"the {self.driver} follows two gate lines; name the inputs that they reach in "
                "[counter], as gate_channels = [first, second].",
                "counter",
                "gate_channels",
            )
        self.check_inputs([*self.inputs, *self.gate_channels], "counter", "gate_channels")

    def check_pulses(self, pulses: Sequence[int], cycles: int) -> None:
        """A gate that was missed, or rang, would pass for a change in brightness."""
        for number, seen in zip(self.gate_channels, pulses, strict=False):
            if seen != cycles:
                raise InstrumentError(f"input {number} had {seen} gates in {cycles} cycles")
