"""Analysing counts that are already on disk: a record, or a table of the user's own."""

from labseq.procedures.replaying.analyse import Replay, replay
from labseq.procedures.replaying.asking import Question
from labseq.procedures.replaying.layout import Layout

__all__ = ["Layout", "Question", "Replay", "replay"]
