"""PyMeasure parameters that come back from a file exactly as they went in."""

import re
from urllib.parse import quote, unquote

from pymeasure.experiment import BooleanParameter, Parameter

from labseq.procedures.options import Option, as_text

_ENCODED = "percent-encoded:"
# What neither PyMeasure's header escapes nor a spreadsheet could take for a formula or a new cell.
_PLAIN = re.compile(r"(?:[\w./:()-]|(?<=\w)=| (?=[\w(]))*", re.ASCII)


class Text(Parameter):
    """Any text. Numbers, pairs and mappings are accepted too, and written as one would type them.

    Quantities are text because they may carry a unit, and because PyMeasure's own number
    parameters keep six digits. Empty text means "not given".
    """

    def __init__(self, name: str, default: object, description: str) -> None:
        super().__init__(name, default=default, description=description, ui_class=_input_box)

    def convert(self, value: object) -> str:
        if isinstance(value, str) and value.startswith(_ENCODED):
            return unquote(value.removeprefix(_ENCODED), errors="surrogatepass")
        return as_text(value)

    def __str__(self) -> str:
        text = str(self.value)
        plain = _PLAIN.fullmatch(text)
        return text if plain else _ENCODED + quote(text, safe="/:", errors="surrogatepass")


class Number(Text):
    """Text that stays a number when it is a bare one, so that scripts can compute with it."""

    def convert(self, value: object) -> float | str:  # type: ignore[override]
        text = super().convert(value)
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                continue
        return text


def parameter_of(option: Option) -> Parameter:
    if isinstance(option.default, bool):
        return BooleanParameter(option.title, default=option.default, description=option.help)
    return (Number if option.is_number else Text)(option.title, option.default, option.help)


def _input_box(parameter: Parameter) -> object:
    """PyMeasure's text box, which by itself cannot show a number. Only a window calls this."""
    from pymeasure.display.inputs import StringInput

    class TextInput(StringInput):
        def setValue(self, value: object) -> None:
            self.setText(str(value))

    return TextInput(parameter)
