"""Colours and type, for a dark room or a light one."""

from typing import NamedTuple

from qtpy import QtCore, QtGui, QtWidgets


class Colours(NamedTuple):
    background: str
    panel: str
    selected: str
    text: str
    muted: str
    blue: str
    orange: str
    green: str
    red: str


DARK = Colours(
    background="#14171c", panel="#22262d", selected="#2b6c99", text="#e6e8eb", muted="#9aa3ad",
    blue="#56b4e9", orange="#e69f00", green="#3ecf9a", red="#ff7a66",
)  # fmt: skip
LIGHT = Colours(
    background="#ffffff", panel="#efefef", selected="#9ccbec", text="#14171c", muted="#6d757f",
    blue="#0068a5", orange="#b85c00", green="#00795a", red="#c22e1a",
)  # fmt: skip


def colours() -> Colours:
    """Those that suit the application's palette."""
    is_light = QtWidgets.QApplication.palette().window().color().lightnessF() > 0.5
    return LIGHT if is_light else DARK


def darken(application: QtWidgets.QApplication) -> None:
    application.setStyle("Fusion")
    palette = QtGui.QPalette(QtGui.QColor("#343a44"), QtGui.QColor(DARK.panel))
    role = QtGui.QPalette.ColorRole
    for part, colour in (
        (role.Base, DARK.background),
        (role.AlternateBase, DARK.panel),
        (role.Highlight, DARK.selected),
        (role.PlaceholderText, DARK.muted),
        (role.WindowText, DARK.text),
        (role.Text, DARK.text),
        (role.ButtonText, DARK.text),
    ):
        palette.setColor(part, QtGui.QColor(colour))
    for part in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QtGui.QPalette.ColorGroup.Disabled, part, QtGui.QColor("#6d757f"))
    application.setPalette(palette)


def label(pixels: int, text: str = "", *, bold: bool = False) -> QtWidgets.QLabel:
    """A label that never reads its text as HTML, since some of that text is the user's."""
    widget = QtWidgets.QLabel(text)
    widget.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    font = widget.font()
    font.setPixelSize(pixels)
    font.setBold(bold)
    widget.setFont(font)
    return widget


def report_box() -> QtWidgets.QPlainTextEdit:
    box = QtWidgets.QPlainTextEdit(readOnly=True)
    box.setFont(QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.SystemFont.FixedFont))
    return box
