"""The user's own `Curve`, on any knob."""

from functools import cached_property
from typing import ClassVar

from labseq.drivers.functions import Function
from labseq.drivers.quantities import in_si, typed_unit
from labseq.models import Curve
from labseq.procedures.columns import Table
from labseq.procedures.options import Option
from labseq.procedures.quantities.on_a_curve import CurveQuantity


class OwnCurve(CurveQuantity):
    """A parameter of your own function of any knob: the centre of a dip, say."""

    name, title = "curve", "Value"
    options: ClassVar[dict[str, Option]] = {
        "model": Option(
            "Model",
            "",
            "A labseq.Curve, as mylab.py:NAME",
            "FILE:NAME",
            is_usual=True,
            is_code=True,
        ),
        "knob": Option("Knob", "", "The one to steer, if there are several", "NAME", is_usual=True),
        "channel": Option("Channel", "", "The one to fit; the first if not given", "NAME"),
        "unit": Option("Unit", "", "Of the value, if the tolerance does not show it", "UNIT"),
    }

    @cached_property
    def unit(self) -> str:  # type: ignore[override]
        return in_si(self.parameters["unit"] or typed_unit(self.parameters["tolerance"]))[0]

    @cached_property
    def is_relative(self) -> bool:
        return typed_unit(self.parameters["tolerance"]) in ("%", "percent")

    @cached_property
    def knob(self) -> str:  # type: ignore[override]
        names = [knob.name for knob in self.traits.knobs]
        if not self.parameters["knob"] and len(names) > 1:
            raise ValueError(
                f"Say which knob to steer; give --knob with one of {', '.join(names)}."
            )
        return str(self.parameters["knob"] or "".join(names))

    def curve(self) -> Curve:
        return curve_named(self.parameters["model"])

    def channels(self, table: Table) -> list[str]:
        named = self.parameters["channel"]
        return [named] if named else super().channels(table)


def curve_named(model: object) -> Curve:
    if isinstance(model, str) and model:
        model = Function.of(model).load()
    if not isinstance(model, Curve):
        raise ValueError(f"The model is {model!r}; give a labseq.Curve, or mylab.py:its_name.")
    return model
