"""Colours and type for a dark room."""

from qtpy import QtCore, QtGui, QtWidgets

BACKGROUND = "#14171c"
PANEL = "#22262d"
SELECTED = "#2b6c99"
TEXT = "#e6e8eb"
MUTED = "#9aa3ad"
BLUE = "#56b4e9"
ORANGE = "#e69f00"
GREEN = "#3ecf9a"
RED = "#ff7a66"


def darken(application: QtWidgets.QApplication) -> None:
    application.setStyle("Fusion")
    palette = QtGui.QPalette(QtGui.QColor("#343a44"), QtGui.QColor(PANEL))
    role = QtGui.QPalette.ColorRole
    for part, colour in (
        (role.Base, BACKGROUND),
        (role.AlternateBase, PANEL),
        (role.Highlight, SELECTED),
        (role.PlaceholderText, MUTED),
        (role.WindowText, TEXT),
        (role.Text, TEXT),
        (role.ButtonText, TEXT),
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
