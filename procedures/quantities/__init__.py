"""What can be certified, one module each. Other packages add to the entry point below."""

import logging
from importlib.metadata import entry_points
from pkgutil import resolve_name

from labseq.procedures.options import Option
from labseq.procedures.quantities.base import Quantity
from labseq.procedures.quantities.on_a_curve import CurveQuantity
from labseq.validation import unknown_name

__all__ = ["CurveQuantity", "Option", "Quantity", "quantities", "quantity_named"]

log = logging.getLogger(__name__)

_ENTRY_POINT = "labseq.quantities"
_OWN = {
    "phase": "labseq.procedures.quantities.phase:PhaseQuantity",
    "purity": "labseq.procedures.quantities.purity:PurityQuantity",
    "resonance": "labseq.procedures.quantities.resonance:Resonance",
    "rabi": "labseq.procedures.quantities.rabi:Rabi",
    "detuning": "labseq.procedures.quantities.ramsey:Detuning",
    "t2-star": "labseq.procedures.quantities.ramsey:T2Star",
    "t2": "labseq.procedures.quantities.decays:T2",
    "t1": "labseq.procedures.quantities.decays:T1",
    "chsh": "labseq.procedures.quantities.entanglement:Chsh",
    "fidelity": "labseq.procedures.quantities.states:Fidelity",
    "qber": "labseq.procedures.quantities.entanglement:Qber",
    "state": "labseq.procedures.quantities.states:State",
    "hom": "labseq.procedures.quantities.photons:Hom",
    "g2": "labseq.procedures.quantities.photons:G2",
    "curve": "labseq.procedures.quantities.own_curve:OwnCurve",
}


def quantity_named(name: str) -> type[Quantity]:
    paths = _OWN if name in _OWN else _paths()  # entry points take a while to list
    if name not in paths:
        raise unknown_name("quantity", name, paths)
    try:
        kind = resolve_name(paths[name])
    except Exception as error:  # whatever is wrong with another package
        raise ValueError(f"{name} cannot be loaded ({error}); reinstall its package.") from error
    if not (isinstance(kind, type) and issubclass(kind, Quantity) and kind.name == name):
        raise ValueError(f"{paths[name]} is no Quantity named {name!r}; correct its entry point.")
    return kind


def quantities() -> dict[str, type[Quantity]]:
    """Every quantity that loads, by name."""
    found = {}
    for name in _paths():
        try:
            found[name] = quantity_named(name)
        except ValueError as error:
            log.warning("%s", error)
    return found


def _paths() -> dict[str, str]:
    others = {point.name: point.value for point in entry_points(group=_ENTRY_POINT)}
    return _OWN | {name: path for name, path in others.items() if name not in _OWN}
