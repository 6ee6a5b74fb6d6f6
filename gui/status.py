"""The large status line. Its words and symbols carry the meaning; colour only repeats it."""

from qtpy import QtGui, QtWidgets

from labseq.gui.theme import DARK, colours, label
from labseq.procedures import Progress, RunResult
from labseq.result import format_duration

_HEADLINE_PIXELS = 38
_LONGEST_READING = 70  # characters; the summary has the longer ones


class StatusLine(QtWidgets.QFrame):
    """Connect `RunPlots.shown` to `show_progress`."""

    def __init__(self, parent: QtWidgets.QWidget | None = None) -> None:
        super().__init__(parent)
        self.setObjectName("status")
        ink = colours()
        self.setStyleSheet(
            f"#status {{background: {ink.background}}} QLabel {{color: {ink.text}}} "
            f"QProgressBar {{background: {ink.panel}; color: {ink.text}; text-align: center; "
            f"border: 1px solid {ink.muted}}} QProgressBar::chunk {{background: {ink.selected}}}"
        )
        self.headline, self.state = label(_HEADLINE_PIXELS, bold=True), label(22, bold=True)
        self.headline.setMinimumSize(1, self.headline.sizeHint().height())  # its type shrinks
        self.times, self.message = label(17), label(15)
        self.message.setWordWrap(True)
        self.badge = label(22, "SIMULATED", bold=True)
        self.badge.setStyleSheet(f"background: {DARK.orange}; color: black; padding: 4px 10px")
        self.badge.setToolTip("A mock bench: no instrument is involved, and no figure is real")
        self.evidence = QtWidgets.QProgressBar()
        self.evidence.setFont(self.times.font())
        self.evidence.setRange(0, 1000)
        self.evidence.setToolTip("The run stops when the evidence reaches the threshold")
        self._bench_simulated = False
        self._result_simulated: bool | None = None

        first, second = QtWidgets.QHBoxLayout(), QtWidgets.QHBoxLayout()
        first.addWidget(self.headline, 1)
        first.addWidget(self.badge)
        second.setSpacing(16)
        second.addWidget(self.state)
        second.addWidget(self.evidence, 1)
        second.addWidget(self.times)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setSpacing(3)
        layout.addLayout(first)
        layout.addLayout(second)
        layout.addWidget(self.message)
        self.show_progress(None)

    def show_progress(self, progress: Progress | None) -> None:
        self._result_simulated = progress.result.simulated if progress else None
        self.mark_bench(self._bench_simulated)
        if progress is None:
            self.headline.setText("No result yet")
            self.evidence.setValue(0)
            self.evidence.setFormat("evidence")
            self.times.clear()
            self.show_state(
                "○ READY", colours().text, "Pick a bench and a tolerance, and press Start."
            )
            return
        result = progress.result
        self.headline.setText(result.headline.replace("+/-", "±").replace("~", "≈"))
        self._fit_headline()
        self.evidence.setValue(round(1000 * progress.fraction))
        self.evidence.setFormat(f"evidence {result.log_evidence:.2f} of {result.log_threshold:.2f}")
        if result.status == "decided":
            self.evidence.setFormat("decided")
        left = (
            ""
            if progress.seconds_left is None
            else f", {format_duration(progress.seconds_left)} left"
        )
        self.times.setText(f"{format_duration(result.bench_seconds or 0)} used{left}")
        symbol, colour = _mark(result)
        aim = (
            f"Aiming for ± {result.look.display.width(result.tolerance)}."
            if result.status == "running" and result.tolerance
            else result.message
        )
        readings = result.other_readings().items()
        extras = [f"{name} {text}." for name, text in readings if len(text) <= _LONGEST_READING]
        self.show_state(
            f"{symbol} {result.state}", colour, " ".join([aim, *extras]).replace("+/-", "±")
        )

    def resizeEvent(self, event: QtGui.QResizeEvent | None) -> None:
        self._fit_headline()

    def _fit_headline(self) -> None:
        font = self.headline.font()
        font.setPixelSize(_HEADLINE_PIXELS)
        wanted = QtGui.QFontMetrics(font).horizontalAdvance(self.headline.text() + " ")
        share = min(self.headline.width() / wanted, 1)
        font.setPixelSize(max(int(_HEADLINE_PIXELS * share), 12))
        self.headline.setFont(font)

    def show_state(self, state: str, colour: str, message: str) -> None:
        self.state.setText(state)
        self.state.setStyleSheet(f"color: {colour}")
        self.message.setText(message)

    def show_problem(self, message: str) -> None:
        """Something that the user asked for could not be done. The result above stays."""
        self.message.setText(f"⚠ {message}")

    def mark_bench(self, simulated: bool) -> None:
        """The badge speaks of the result that is shown, and of the chosen bench until there is
        one."""
        self._bench_simulated = simulated
        self.badge.setVisible(
            simulated if self._result_simulated is None else self._result_simulated
        )


def _mark(result: RunResult) -> tuple[str, str]:
    if result.status == "running":
        return "▶", colours().blue
    if result.status in ("failed", "misfit") or result.verdict == "fail":
        return "✖", colours().red
    if result.status in ("certified", "decided") and result.verdict != "undecided":
        return "✔", colours().green
    return "■", colours().orange
