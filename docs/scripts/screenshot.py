"""Take the README's picture of the window: python docs/scripts/screenshot.py

With `--all DIR`, also save it idle, mid-run, certified, failed, aligning and on a purity.
"""

import argparse
import tempfile
from pathlib import Path

from qtpy import QtCore, QtTest, QtWidgets

from labseq.gui import Window, theme


def wait_until(condition):
    deadline = QtCore.QDeadlineTimer(60_000)
    while not condition():
        if deadline.hasExpired():
            raise TimeoutError("The window did not get there within a minute.")
        QtTest.QTest.qWait(20)
    QtTest.QTest.qWait(200)


def states(window):
    """Bring the window into each state in turn, and yield its name."""

    def start(**values):
        window.form.set_values(values)
        window.form.more.setChecked("rule" in values)
        window.queue_button.click()

    def ended():
        return not window.manager.is_running()

    yield "idle"
    start(sample="chip 7", seed=3)
    wait_until(lambda: window.plots.progress and window.plots.progress.fraction > 0.3)
    yield "running"
    wait_until(ended)
    yield "certified"
    start(mock="no_reply=1", rule="twin-peaks", fast=True)
    wait_until(ended)
    yield "failed"
    start(mock="purity=0.8", quantity="purity", spec="0.7071:")
    wait_until(ended)
    yield "purity"
    window.tabs.setCurrentWidget(window.alignment)
    window.alignment.live.click()
    wait_until(window.alignment.applied.text)
    yield "alignment"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", type=Path, metavar="DIR")
    parser.add_argument("--size", type=int, nargs=2, default=(1366, 768))
    options = parser.parse_args()
    application = QtWidgets.QApplication([])
    theme.darken(application)
    with tempfile.TemporaryDirectory() as scratch:
        window = Window(QtCore.QSettings(f"{scratch}/settings", QtCore.QSettings.Format.IniFormat))
        window.setGeometry(0, 0, *options.size)
        window.show()
        for state in states(window):
            # Records go to the scratch folder; the picture shows a name that a user might have.
            window.form.set_values({"directory": "runs"})
            QtTest.QTest.qWait(100)
            if options.all:
                window.grab().save(str(options.all / f"{state}-{options.size[0]}.png"))
            elif state == "certified":
                window.grab().save(str(Path(__file__).parents[1] / "images" / "window.png"))
                break
            window.form.set_values({"directory": scratch})
        window.close()


if __name__ == "__main__":
    main()
