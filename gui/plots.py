"""The four plots. Each draws a `Picture`, and keeps its items so that a redraw is cheap."""

import html
import math

import numpy as np
import pyqtgraph as pg
from qtpy import QtCore, QtGui

from labseq.gui.theme import colours
from labseq.procedures.pictures import Picture

_DASHED = QtCore.Qt.PenStyle.DashLine


class _Axis(pg.AxisItem):
    """Plain numbers: pyqtgraph's own prefixes would make 0.02 rad read as 20."""

    circular = False

    def __init__(self, orientation: str) -> None:
        super().__init__(orientation, textPen=colours().text, pen=colours().muted)
        self.enableAutoSIPrefix(False)

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        digits = max(math.ceil(-math.log10(spacing) - 1e-9), 0)
        return [f"{self._wrapped(value):z,.{digits}f}" for value in values]

    def _wrapped(self, value: float) -> float:
        return value % math.tau if self.circular and abs(value) > 1e-12 else value


class Plot(pg.PlotItem):
    needs_estimate = False

    def __init__(self, title: str, bottom: str, left: str) -> None:
        super().__init__(axisItems={side: _Axis(side) for side in ("bottom", "left")})
        self.setTitle(title, color=colours().text, size="11pt")
        self.setLabel("bottom", bottom, color=colours().text)
        self.setLabel("left", left, color=colours().text)
        self.getAxis("left").setWidth(80)
        self.setMenuEnabled(False)
        self.setMouseEnabled(False, False)
        self.hideButtons()

    def applies_to(self, picture: Picture) -> bool:
        return True

    def draw(self, picture: Picture) -> None:
        raise NotImplementedError

    def show_items(self, shown: bool) -> None:
        for item in self.items:
            item.setVisible(shown)
        if not shown:
            self.setRange(xRange=(0, 1), yRange=(0, 1))

    def _line(self, colour: str, name: str, angle: int, place: float) -> pg.InfiniteLine:
        options = {"position": place, "color": colour}
        line = pg.InfiniteLine(
            angle=angle, pen=pg.mkPen(colour, style=_DASHED), label=name, labelOpts=options
        )
        self.addItem(line, ignoreBounds=True)
        return line

    def _marker(
        self, colour: str, symbol: str, name: str, anchor: tuple[float, float]
    ) -> pg.TargetItem:
        options = {"color": colour, "anchor": anchor, "offset": (0, 8)}
        marker = pg.TargetItem(
            size=11,
            symbol=symbol,
            pen=colour,
            brush=colour,
            movable=False,
            label=name,
            labelOpts=options,
        )
        self.addItem(marker, ignoreBounds=True)
        return marker


class EvidencePlot(Plot):
    def __init__(self) -> None:
        super().__init__("Evidence", "detections", "ln evidence")
        self.getAxis("bottom").setTickDensity(0.6)  # its numbers are long
        self.curve = self.plot(pen=pg.mkPen(colours().blue, width=2))
        self.threshold = self._line(colours().green, "threshold", 0, 0.15)

    def draw(self, picture: Picture) -> None:
        detections, evidence = picture.evidence
        self.curve.setData(detections, evidence)
        self.threshold.setValue(picture.log_threshold)
        top = max(1.15 * picture.log_threshold, evidence.max())
        self.setRange(xRange=(0, max(detections.max(), 10)), yRange=(min(evidence.min(), 0), top))


class LikelihoodPlot(Plot):
    needs_estimate = True

    def __init__(self) -> None:
        super().__init__("Twin peaks; shaded: estimate ± tolerance", "value", "L ÷ peak")
        shade = QtGui.QColor(colours().blue)
        shade.setAlpha(36)
        self.band = pg.LinearRegionItem(movable=False, brush=shade, pen=pg.mkPen(colours().muted))
        self.addItem(self.band, ignoreBounds=True)
        self.curve = self.plot(pen=pg.mkPen(colours().blue, width=2))
        self.limits = [self._line(colours().text, "limit", 90, 0.5) for _ in range(2)]
        self.estimate = self._marker(colours().green, "o", "estimate", (0.5, 1))
        self.rival = self._marker(colours().orange, "d", "rival", (0.5, 1))

    def draw(self, picture: Picture) -> None:
        values, likelihood = picture.likelihood
        self.getAxis("bottom").circular = picture.circular
        self.setLabel("bottom", html.escape(picture.value_label), color=colours().text)
        self.curve.setData(values, likelihood)
        self.band.setRegion([picture.estimate + side * picture.tolerance for side in (-1, 1)])
        self.estimate.setPos(picture.estimate, np.interp(picture.estimate, values, likelihood))
        self.rival.setPos(picture.rival, picture.rival_likelihood)
        for number, line in enumerate(self.limits):
            line.setVisible(number < len(picture.limits))
            line.setValue(picture.limits[number] if number < len(picture.limits) else 0)
        shown = [values[0], values[-1], *picture.limits]
        self.setRange(xRange=(min(shown), max(shown)), yRange=(0, 1.45))


class FringePlot(Plot):
    def __init__(self) -> None:
        super().__init__("Counts: points measured, line fitted", "setting", "counts")
        self.fit = self.plot(pen=pg.mkPen(colours().orange, width=2))
        self.bars = pg.ErrorBarItem(x=np.zeros(0), y=np.zeros(0), pen=colours().muted)
        self.points = self.plot(
            pen=None, symbol="o", symbolSize=8, symbolBrush=colours().blue, symbolPen=None
        )
        self.addItem(self.bars)
        self.next_setting = self._line(colours().green, "next", 90, 0.93)

    def applies_to(self, picture: Picture) -> bool:
        return picture.fringe is not None

    def draw(self, picture: Picture) -> None:
        assert picture.fringe is not None
        (settings, shares), errors = picture.fringe.points, picture.fringe.errors
        self.fit.setData(*picture.fringe.fit)
        self.points.setData(settings, shares)
        span = np.ptp(picture.fringe.fit.x)
        self.bars.setData(x=settings, y=shares, height=2 * errors, beam=span / 60)
        self.setLabel("bottom", html.escape(picture.fringe.x_label), color=colours().text)
        self.setLabel("left", html.escape(picture.fringe.y_label), color=colours().text)
        self.next_setting.setVisible(picture.next_setting is not None)
        self.next_setting.setValue(picture.next_setting or 0)
        # A point with few counts must not flatten the rest.
        fit, reach = picture.fringe.fit, np.minimum(errors, np.median(errors) if len(errors) else 0)
        shown = np.concatenate([fit.y, shares - reach, shares + reach]).clip(min=0)
        top = shown.max() + 0.1 * (np.ptp(shown) or 1)
        self.setRange(xRange=(fit.x[0], fit.x[-1]), yRange=(shown.min(), top))


class PolarPlot(Plot):
    needs_estimate = True

    def __init__(self) -> None:
        super().__init__("Likelihood ÷ rival's, by round", "ratio × cos θ", "ratio × sin θ")
        self.setAspectLocked()
        self.rings: list[pg.PlotDataItem] = []
        self.circle = self.plot(pen=pg.mkPen(colours().green, style=_DASHED))
        self.caption = pg.TextItem(
            "threshold", colours().green, anchor=(0.5, 0.5), fill=colours().background
        )
        self.addItem(self.caption, ignoreBounds=True)

    def applies_to(self, picture: Picture) -> bool:
        return bool(picture.rings)

    def draw(self, picture: Picture) -> None:
        radius, turn = math.exp(picture.log_threshold), np.linspace(0, math.tau, 181)
        self.circle.setData(radius * np.cos(turn), radius * np.sin(turn))
        aim = radius * np.array([math.cos(picture.estimate), math.sin(picture.estimate)])
        self.caption.setPos(
            radius * math.cos(picture.estimate - 0.6), radius * math.sin(picture.estimate - 0.6)
        )
        while len(self.rings) < len(picture.rings):
            self.rings.append(self.plot())
        for index, item in enumerate(self.rings):
            item.setVisible(index < len(picture.rings))
        for index, (item, ring) in enumerate(zip(self.rings, picture.rings, strict=False), 1):
            newest, colour = index == len(picture.rings), QtGui.QColor(colours().blue)
            colour.setAlphaF(1 if newest else 0.2 + 0.5 * index / len(picture.rings))
            item.setData(*ring, pen=pg.mkPen(colour, width=2 if newest else 1))
        zoom = f"; angles × {picture.magnification:.0f}" * (picture.magnification >= 1.5)
        self.setTitle(f"Likelihood ÷ rival's, by round{zoom}", color=colours().text, size="11pt")
        # From the origin out to where the rings are heading: the rest of the circle stays empty.
        x_range, y_range = (aim / 2)[:, None] + (np.abs(aim) / 2 + 0.2 * radius)[:, None] * [-1, 1]
        self.setRange(xRange=x_range, yRange=y_range, padding=0)


PLOTS = {
    "evidence": EvidencePlot,
    "likelihood": LikelihoodPlot,
    "fringe": FringePlot,
    "polar": PolarPlot,
}
