"""labseq's plots and status line in a PyMeasure window of your own."""

import logging

from pymeasure.display.Qt import QtWidgets
from pymeasure.display.windows import ManagedWindow

from labseq.gui import RunPlots, StatusLine
from labseq.procedures import PhaseProcedure


class LabWindow(ManagedWindow):
    def __init__(self):
        self.plots = RunPlots("labseq", plots=("evidence", "likelihood"))
        super().__init__(
            PhaseProcedure,
            inputs=("bench", "tolerance", "fast"),
            displays=("tolerance",),
            x_axis="time (s)",
            y_axis="log_evidence",
            widget_list=(self.plots,),
        )
        self.manager.port = None  # PyMeasure would publish each run on every network interface
        self.status = StatusLine()
        self.plots.shown.connect(self.status.show_progress)
        self.main.layout().insertWidget(0, self.status)
        self.directory = "runs"

    def closeEvent(self, event):
        if self.manager.is_running():
            self.manager.abort()  # the procedure then makes the bench safe
        logging.getLogger().removeHandler(self.log_widget.handler)
        super().closeEvent(event)


if __name__ == "__main__":
    application = QtWidgets.QApplication([])
    window = LabWindow()
    window.show()
    application.exec()
