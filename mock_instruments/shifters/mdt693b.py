"""A Thorlabs MDT693B piezo controller, in the dialect of firmware 1.05 and 1.06, or of 1.09."""

import re

from labseq.mock_instruments.emulator import Site, WireEmulator


class MDT693BEmulator(WireEmulator):
    byte_s = 10 / 115200
    request_s = 0.002
    request_end = re.compile(rb"\r")

    model = "MDT693B"
    echo_replies = "[Echo Off]\r", "[Echo On]\r"  # as one public driver has them

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._keys = site.physics.keys
        self.power_on()

    def power_on(self) -> None:
        self.echo = True
        defaults = {"voltage": 0.0, "min": 0.0, "max": 150.5}
        self.settings = {axis + key: value for axis in "xyz" for key, value in defaults.items()}
        self._drive()

    def handle(self, request: bytes) -> None:
        echo = request if self.echo else b""
        answer = self._obey(request.decode("latin-1").strip().lower())
        if self._is_starred:
            text = "!" if answer is None else f"*{answer}"
        else:
            text = "CMD_NOT_DEFINED>" if answer is None else f"{answer}>"
        self.reply(echo + text.encode())

    @property
    def _is_starred(self) -> bool:
        return bool(self._keys.firmware < "1.09")

    def _obey(self, command: str) -> str | None:
        """The answer, or None for a refusal."""
        name, _, text = command.removesuffix("?").partition("=")
        if command == "id?":
            return (
                f"\rModel {self.model} Piezo Control Module (emulated)\r"
                f"Firmware Version: {self._keys.firmware}\rSerial#:000000-00\r"
            )
        if command in ("echo=0", "echo=1", "echo?"):
            self.echo = text == "1" if text else self.echo
            return self.echo_replies[self.echo]
        if command == "vlimit?":
            return f"[{self._keys.voltage_limit:4.0f}]\r" + "*" * self._is_starred
        if name in self.settings and command == f"{name}?":
            return self._number(name)
        if name not in self.settings or not re.fullmatch(r"[0-9]+\.?[0-9]*", text):
            return None
        volts = float(text)
        if name.endswith("voltage"):
            lowest_v, highest_v = self.settings[f"{name[0]}min"], self.settings[f"{name[0]}max"]
            volts = min(max(volts, lowest_v), highest_v, self._keys.voltage_limit)
        self.settings[name] = volts
        self._drive()
        return ""

    def _number(self, name: str) -> str:
        volts = self.settings[name]
        if name.endswith("voltage"):
            return f"[{volts + self._keys.read_back_error:6.{1 if self._is_starred else 2}f}]\r"
        if self._is_starred:
            return f"{volts:g}"  # nothing marks its end
        return f"{volts:.2f}\r" if volts else "0\r"

    def _drive(self) -> None:
        wired = self.site.table["channel"]
        self.site.physics.apply_voltage(self.now_s, self.settings[f"{wired}voltage"])
