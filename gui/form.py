"""The inputs of a run: the usual ones in view, the rest folded away."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qtpy import QtCore, QtWidgets

from labseq.policies import POLICY_NAMES
from labseq.priors import PURITY_PRIORS
from labseq.procedures.certify import PROCEDURES, CertifyProcedure
from labseq.procedures.setup import shipped_benches
from labseq.rules import RULES

_USUAL = ("bench", "quantity", "tolerance", "sample", "directory")
_RARE = (
    "spec", "max_seconds", "max_detections", "rule", "epsilon", "policy", "visibility", "imbalance",
    "direction", "prior", "notes", "mock", "seed", "fast",
)  # fmt: skip
_NOT_REMEMBERED = ("seed",)  # it would repeat the same simulated run day after day
_OWN = {
    "quantity": ("Certify", "phase", "The state's phase, or the length r of its Bloch vector"),
    "directory": ("Folder", str(Path.home() / "labseq-runs"), "Where records are saved"),
}


class Form(QtWidgets.QWidget):
    """`fields` holds each input by the name of its parameter."""

    bench_changed = QtCore.Signal()

    def __init__(self, settings: QtCore.QSettings) -> None:
        super().__init__()
        self._settings = settings
        self.fields: dict[str, Any] = {}
        self._labels: dict[str, QtWidgets.QLabel] = {}
        described = _OWN | {
            name: (parameter.name, parameter.default, parameter.description)
            for kind in PROCEDURES.values()
            for name, parameter in kind().parameter_objects().items()
        }
        usual, rare = QtWidgets.QWidget(), QtWidgets.QWidget()
        for holder, names in ((usual, _USUAL), (rare, _RARE)):
            rows = QtWidgets.QFormLayout(holder)
            rows.setContentsMargins(0, 0, 0, 0)
            for name in names:
                self._add(rows, name, *described[name])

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
        self._defaults = self.values()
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
        for name in values.keys() & self.fields.keys():
            _set(self.fields[name], values[name])
        # An option that is in force must not be out of sight.
        if any(self.values()[name] != self._defaults[name] for name in values.keys() & _RARE):
            self.more.setChecked(True)
        self._update()
        self.bench_changed.emit()

    def procedure(self) -> CertifyProcedure:
        values: dict[str, Any] = self.values()
        kind = PROCEDURES[values["quantity"]]
        return kind(
            **{
                name: value
                for name, value in values.items()
                if name not in _OWN and hasattr(kind, name)
            }
        )

    def remember(self) -> None:
        for name, value in self.values().items():
            if name not in _NOT_REMEMBERED:
                self._settings.setValue(name, value)

    def _add(
        self, rows: QtWidgets.QFormLayout, name: str, title: str, default: object, tip: str
    ) -> None:
        choices: dict[str, Iterable[str]] = {
            "bench": shipped_benches(),
            "quantity": PROCEDURES,
            "rule": RULES,
            "policy": POLICY_NAMES,
            "prior": PURITY_PRIORS,
        }
        field: Any = QtWidgets.QCheckBox() if name == "fast" else QtWidgets.QLineEdit()
        if name in choices:
            field = QtWidgets.QComboBox(
                editable=name in ("bench", "policy"), minimumContentsLength=8
            )
            field.setSizeAdjustPolicy(
                QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
            field.addItems(list(choices[name]))
        _set(field, default)
        field.setToolTip(tip)
        row = QtWidgets.QHBoxLayout()
        row.addWidget(field, 1)
        if name in ("bench", "directory"):
            browse = QtWidgets.QToolButton(text="…", toolTip=f"Choose the {title.lower()}")
            browse.clicked.connect(lambda: self._browse(name))
            row.addWidget(browse)
        self.fields[name], self._labels[name] = field, QtWidgets.QLabel(title, toolTip=tip)
        rows.addRow(self._labels[name], row)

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
        kind = PROCEDURES[self.values()["quantity"]]
        for name in _RARE:
            for widget in (self.fields[name], self._labels[name]):
                widget.setEnabled(hasattr(kind, name))


def _set(field: Any, value: object) -> None:
    if isinstance(field, QtWidgets.QCheckBox):
        field.setChecked(str(value).lower() == "true")
    elif isinstance(field, QtWidgets.QComboBox):
        field.setCurrentText(str(value))
    else:
        field.setText(str(value))
