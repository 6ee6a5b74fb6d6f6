"""Draw each kind of bench's beam path and wiring: python docs/scripts/benches.py"""

from itertools import pairwise
from pathlib import Path

from matplotlib.figure import Figure

IMAGES = Path(__file__).parents[1] / "images"
STYLES = {
    "light": {"color": "#D55E00", "linewidth": 2.5},
    "pump light": {"color": "#009E73", "linewidth": 2.5},
    "signal cable": {"color": "#0072B2", "linewidth": 1.5},
    "to the computer": {"color": "0.45", "linewidth": 1.2, "linestyle": "--"},
}
OPTIC, INSTRUMENT = "#FFF3E0", "#E3F0FA"


class Sketch:
    """Boxes at points of a grid, joined by lines that run behind them."""

    def __init__(self, width, height):
        self.figure = Figure((1.45 * width, 0.95 * height + 0.4), layout="constrained")
        self.axes = self.figure.subplots()
        self.axes.set(xlim=(-0.6, width - 0.4), ylim=(height - 0.5, -0.5))
        self.axes.set_axis_off()
        self.lines = {}

    def box(self, x, y, text, colour=OPTIC):
        frame = {"boxstyle": "round,pad=0.45", "facecolor": colour, "edgecolor": "0.3"}
        self.axes.text(x, y, text, ha="center", va="center", fontsize=10, bbox=frame, zorder=3)
        return x, y

    def unit(self, x, y, text):
        return self.box(x, y, text, INSTRUMENT)

    def note(self, x, y, text):
        self.axes.text(x, y, text, fontsize=9, color="0.2", va="bottom")

    def join(self, kind, *points):
        for start, end in pairwise(points):
            (self.lines[kind],) = self.axes.plot(*zip(start, end, strict=True), **STYLES[kind])

    def save(self, name):
        self.figure.legend(
            self.lines.values(), self.lines, loc="outside lower center", ncols=4, frameon=False
        )
        self.figure.savefig(IMAGES / f"bench-{name}.png", dpi=100)


def waveplate():
    s = Sketch(6, 3)
    source, _ = s.box(0, 0, "source"), s.box(1, 0, "sample")
    plate, splitter = s.box(2, 0, "half-wave\nplate"), s.box(3, 0, "polarising\nsplitter")
    plus, minus = s.box(4.2, 0, '"+" detector'), s.box(3, 1, '"−" detector')
    mount, counter = s.unit(2, 1, "rotation\nmount"), s.unit(5, 1, "counter")
    s.join("light", source, plus)
    s.join("light", splitter, minus)
    s.join("signal cable", plate, mount)
    s.join("signal cable", plus, (5, 0), counter, minus)
    s.join("to the computer", mount, (2, 2), s.unit(3.5, 2, "computer"), (5, 2), counter)
    s.save("waveplate")


def shifter():
    s = Sketch(6, 4)
    source, first, last = s.box(0, 1, "source"), s.box(1, 1, "splitter"), s.box(3, 1, "splitter")
    sample, heater = s.box(2, 0, "sample"), s.box(2, 1.7, "heater, crystal\nor piezo")
    plus, minus = s.box(4.1, 0.4, '"+" detector'), s.box(4.1, 1.6, '"−" detector')
    s.join("light", source, first, (1, 0), sample, (3, 0), last, plus)
    s.join("light", first, (1, 1.7), heater, (3, 1.7), last, minus)
    supply = s.unit(2, 3, "source of\nvolts or current")
    s.unit(5.1, 1, "counter")
    s.join("signal cable", heater, supply)
    s.join("signal cable", plus, (4.95, 0.4), (4.95, 1.6), minus)
    s.join("to the computer", supply, s.unit(3.7, 3, "computer"), (5.28, 3), (5.28, 1))
    s.save("shifter")


def pairs():
    s = Sketch(8, 4)
    source = s.box(3.5, 0, "source\nof pairs")
    counter = s.unit(3.5, 2.1, "coincidence\ncounter")
    for side, name, inputs in ((-1, "Alice", "12"), (1, "Bob", "34")):
        quarter, half, splitter, end = (3.5 + side * step for step in (0.85, 1.75, 2.65, 3.5))
        s.box(quarter, 0, "quarter-\nwave plate")
        s.box(half, 0, "half-wave\nplate")
        s.box(splitter, 0, "polarising\nsplitter")
        plus, minus = s.box(end, 0, f'{name} "+"'), s.box(splitter, 1.1, f'{name} "−"')
        s.join("light", source, plus)
        s.join("light", (splitter, 0), minus)
        s.join("signal cable", plus, (end, 2.2), (3.5, 2.2))
        s.join("signal cable", minus, (splitter, 2), (3.5, 2))
        for x, number in zip((end, splitter), inputs, strict=True):
            s.note(x + 0.04, 1.85, f"input {number}")
    computer = s.unit(3.5, 3.1, "computer, which also drives the four mounts")
    s.join("to the computer", counter, computer)
    s.save("pairs")


def dip():
    s = Sketch(6, 3)
    source, splitter = s.box(0, 0.5, "source\nof pairs"), s.box(2.7, 0.5, "50:50\nsplitter")
    stage = s.box(1.3, 1, "delay\nstage")
    first, second = s.box(3.9, 0, "detector 1"), s.box(3.9, 1, "detector 2")
    s.join("light", source, (1.3, 0), splitter, second)
    s.join("light", source, stage, splitter, first)
    counter, motor = s.unit(5, 0.5, "coincidence\ncounter"), s.unit(1.3, 2, "stage controller")
    s.join("signal cable", first, (4.9, 0), (4.9, 1), second)
    s.join("signal cable", stage, motor)
    s.join("to the computer", motor, s.unit(3.3, 2, "computer"), (5.15, 2), (5.15, 0.5), counter)
    s.save("hom")


def heralded():
    s = Sketch(6, 3)
    source, splitter = s.box(0, 1, "source\nof pairs"), s.box(1.3, 1, "50:50\nsplitter")
    counter = s.unit(4, 1, "coincidence\ncounter")
    herald, first, second = (
        s.box(2.6, y, text) for y, text in enumerate(("herald", "detector 1", "detector 2"))
    )
    s.join("light", herald, (0, 0), source, first)
    s.join("light", splitter, (1.3, 2), second)
    s.join("signal cable", herald, (4, 0), (4, 2), second)
    s.join("signal cable", first, counter)
    s.join("to the computer", counter, s.unit(5.2, 1, "computer"))
    s.save("g2")


def spin():
    s = Sketch(7, 5)
    laser, modulator = s.box(0, 0, "laser"), s.box(1, 0, "modulator")
    mirror, centre = s.box(4.9, 0, "dichroic\nmirror"), s.box(4.9, 1.2, "NV centre\nand antenna")
    detector, counter = s.box(6, 0, "detector"), s.unit(6, 3.1, "gated\ncounter")
    s.join("pump light", laser, (4.85, 0), (4.85, 1.2))
    s.join("light", (4.95, 1.2), (4.95, 0), mirror, detector)
    source, switch = s.unit(1.9, 1.2, "microwave\nsource"), s.unit(2.9, 1.2, "switch")
    s.unit(3.8, 1.2, "amplifier")
    sequencer = s.unit(1.9, 3.1, "          pulse sequencer          ")
    s.join("signal cable", source, centre)
    s.join("signal cable", (1.3, 3.1), (1, 3.1), modulator)
    s.join("signal cable", sequencer, source)
    s.join("signal cable", (2.4, 3.1), (2.4, 2.3), (2.9, 2.3), switch)
    s.join("signal cable", sequencer, counter, detector)
    s.note(1.04, 2.2, "digital 0")
    s.note(1.94, 2.2, "I and Q")
    s.note(2.94, 2.2, "digital 1")
    s.note(3.1, 3.05, "digital 2 to trigger, or 3 and 4 to gate")
    computer = s.unit(4, 4.1, "computer, which also sets the microwave source")
    s.join("to the computer", sequencer, (1.9, 4.1), computer, (6, 4.1), counter)
    s.save("nv")


if __name__ == "__main__":
    for draw in (waveplate, shifter, pairs, dip, heralded, spin):
        draw()
