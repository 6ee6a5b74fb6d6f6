"""What a counter's emulator sees of a pulsed experiment: one detector, a trigger and two gates."""

from typing import Protocol, runtime_checkable

from labseq.mock_instruments.physics.base import Exposure

Window = tuple[float, float]  # the delay after the trigger and the width, in seconds


@runtime_checkable
class Pulsed(Protocol):
    """Count only times that have passed. Both counts are logged, so make each just once."""

    def trigger_s(self, since_s: float, number: int) -> float:
        """When that many triggers will have come, as things stand; it may be never (inf)."""
        ...

    def cycles(self, start_s: float, end_s: float) -> int:
        """How many whole cycles were played between these times: each gate line's pulses."""
        ...

    def count_gated(
        self, start_s: float, end_s: float, windows: tuple[Window, Window] | None = None
    ) -> Exposure:
        """Count those cycles. `counts` are the totals while the first, and the second, gate line
        was high; or inside `windows`, for a counter that makes its own gates."""
        ...

    def count(self, start_s: float, dwell_s: float, only: int | None = None) -> Exposure:
        """Count without gates, as on an optical bench with one detector."""
        ...
