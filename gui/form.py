"""The inputs of a run: the usual ones in view, the rest folded away."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qtpy import QtCore, QtWidgets

from labseq.procedures.certify import CertifyProcedure, procedure_for
from labseq.procedures.quantities import Option, quantities
from labseq.procedures.setup import shipped_benches

_NOT_REMEMBERED = ("seed",)  # it would repeat the same simulated run day after day
_FREE_CHOICES = ("bench", "policy")  # which take more than is listed
_IN_ITS_UNIT = ("tolerance", "spec", "range")  # which mean nothing for another kind of quantity
_FOLDER = Option(
    "Folder", str(Path.home() / "labseq-runs"), "Where records are saved", is_usual=True
)


class Form(QtWidgets.QWidget):
    """`fields` holds each input by the name of its parameter."""

    bench_changed = QtCore.Signal()

    def __init__(self, settings: QtCore.QSettings) -> None:
        super().__init__()
        self._settings = settings
        self.fields: dict[str, Any] = {}
        self._labels: dict[str, QtWidgets.QLabel] = {}
        self._rows: dict[str, QtWidgets.QWidget] = {}
        self._kinds = quantities()
        self._shown = next(iter(self._kinds))
        described: dict[str, Option] = {}
        for name in self._kinds:
            described |= {n: each for n, each in self._options(name).items() if n not in described}
        self._rare_names = {name for name, option in described.items() if not option.is_usual}
        usual, rare = QtWidgets.QWidget(), QtWidgets.QWidget()
        for holder in (usual, rare):
            rows = QtWidgets.QFormLayout(holder)
            rows.setContentsMargins(0, 0, 0, 0)
            rows.setVerticalSpacing(0)  # or each hidden row would leave a gap
            for name, option in described.items():
                if option.is_usual == (holder is usual):
                    self._add(rows, name, option)

        self.more = QtWidgets.QToolButton(text="More options", checkable=True, autoRaise=True)
        self.more.setToolButtonStyle(QtCore.Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.more.setToolTip("Limits, budgets, rules and mock settings")
        self._rare = rare
        self.more.toggled.connect(self._update)
        layout = QtWidgets.QVBoxLayout(self)
        for part in (usual, self.more, rare):
            layout.addWidget(part)
        layout.addStretch()

        self.fields["quantity"].currentTextChanged.connect(self._update)
        self.fields["bench"].activated.connect(self.bench_changed)
        self.fields["bench"].lineEdit().editingFinished.connect(self.bench_changed)
        self.set_values(
            {name: settings.value(name) for name in self.fields if settings.contains(name)}
        )

    def values(self) -> dict[str, str]:
        def text(field: Any) -> str:
            if isinstance(field, QtWidgets.QCheckBox):
                return str(field.isChecked())
            return str(
                field.currentText() if isinstance(field, QtWidgets.QComboBox) else field.text()
            )

        return {name: text(field) for name, field in self.fields.items()}

    def set_values(self, values: Mapping[str, object]) -> None:
        # The quantity comes first, since it brings its own defaults.
        for name in sorted(values.keys() & self.fields.keys(), key=lambda n: n != "quantity"):
            _set(self.fields[name], values[name])
        # An option that is in force must not be out of sight.
        options, now = self._options(self._shown), self.values()
        if any(now[n] != str(options[n].default) for n in self._rare_names & options.keys()):
            self.more.setChecked(True)
        self._update()
        self.bench_changed.emit()

    def procedure(self) -> CertifyProcedure:
        options = self._kinds[self._shown].all_options()
        values: dict[str, Any] = {n: v for n, v in self.values().items() if n in options}
        return procedure_for(self._shown)(**values)

    def remember(self) -> None:
        for name, value in self.values().items():
            if name not in _NOT_REMEMBERED:
                self._settings.setValue(name, value)

    def _options(self, quantity: str) -> dict[str, Option]:
        """In the order of the form."""
        kind = self._kinds[quantity]
        own = kind.all_options()
        chooser = Option(
            "Certify", quantity, kind.description(), choices=tuple(self._kinds), is_usual=True
        )
        bench = replace(own["bench"], choices=tuple(shipped_benches()))
        return {"bench": bench, "quantity": chooser} | own | {"bench": bench, "directory": _FOLDER}

    def _add(self, rows: QtWidgets.QFormLayout, name: str, option: Option) -> None:
        is_switch = isinstance(option.default, bool)
        field: Any = QtWidgets.QCheckBox() if is_switch else QtWidgets.QLineEdit()
        if option.choices:
            field = QtWidgets.QComboBox(editable=name in _FREE_CHOICES, minimumContentsLength=8)
            field.setSizeAdjustPolicy(
                QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
            field.addItems(list(option.choices))
        _set(field, option.default)
        self._rows[name] = QtWidgets.QWidget()
        row = QtWidgets.QHBoxLayout(self._rows[name])
        row.setContentsMargins(0, 3, 0, 3)
        row.addWidget(field, 1)
        if name in ("bench", "directory"):
            browse = QtWidgets.QToolButton(text="…", toolTip=f"Choose the {option.title.lower()}")
            browse.clicked.connect(lambda: self._browse(name))
            row.addWidget(browse)
        self.fields[name], self._labels[name] = field, QtWidgets.QLabel(option.title)
        rows.addRow(self._labels[name], self._rows[name])

    def _browse(self, name: str) -> None:
        dialog = QtWidgets.QFileDialog
        if name == "bench":
            chosen = dialog.getOpenFileName(self, "Bench file", filter="Bench files (*.toml)")[0]
        else:
            chosen = dialog.getExistingDirectory(self, "Folder for records", self.values()[name])
        if chosen:
            self.set_values({name: chosen})

    def _update(self) -> None:
        arrows = QtCore.Qt.ArrowType
        self.more.setArrowType(arrows.DownArrow if self.more.isChecked() else arrows.RightArrow)
        self._rare.setVisible(self.more.isChecked())
        values, before = self.values(), self._options(self._shown)
        is_other_unit = self._kinds[self._shown].unit != self._kinds[values["quantity"]].unit
        self._shown = values["quantity"]
        options = self._options(self._shown)
        for name, field in self.fields.items():
            option = options.get(name)
            for widget in (field, self._labels[name], self._rows[name]):
                widget.setEnabled(option is not None)
                widget.setVisible(option is not None)
                widget.setToolTip(option.help if option else "Another quantity's")
            is_untouched = name not in before or values[name] == str(before[name].default)
            is_stale = is_untouched or (is_other_unit and name in _IN_ITS_UNIT)
            if option and name != "quantity" and options != before and is_stale:
                _set(field, option.default)
        if values["bench"] != self.values()["bench"]:
            self.bench_changed.emit()


def _set(field: Any, value: object) -> None:
    if isinstance(field, QtWidgets.QCheckBox):
        field.setChecked(str(value).lower() == "true")
    elif isinstance(field, QtWidgets.QComboBox):
        field.setCurrentText(str(value))
    else:
        field.setText(str(value))
