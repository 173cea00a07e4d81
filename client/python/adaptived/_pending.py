from typing import NamedTuple

from ._reporter import Reporter


class PendingReport(NamedTuple):
    """An admitted request, which is in flight until exactly one call of answered or cancelled reports it."""

    reporter: Reporter
    policy: str
    tag: str

    def answered(self, seconds: float, failed: bool) -> None:
        self.reporter.add(self.policy, self.tag, seconds, failed)

    def cancelled(self, seconds: float = 0, *, timed: bool = False) -> None:
        """Reports that it ended without an answer. timed says that its handler ran, and was timed."""
        self.reporter.cancel(self.policy, self.tag, seconds, timed)
