from ._reporter import Reporter


class Flight:
    """An admitted request, which is in flight until it is reported. Only its first report counts."""

    def __init__(self, reporter: Reporter, policy: str | None, tag: str) -> None:
        self._reporter = reporter
        self._policy = policy  # None once there is nothing to report
        self._tag = tag
        if policy:
            reporter.admit(policy, tag)

    def answered(self, seconds: float, failed: bool) -> None:
        policy, self._policy = self._policy, None
        if policy:
            self._reporter.add(policy, self._tag, seconds, failed)

    def cancelled(self, seconds: float, *, timed: bool) -> None:
        """Ends it without an answer. It is timed if the application ran under a stopwatch."""
        policy, self._policy = self._policy, None
        if policy:
            self._reporter.cancel(policy, self._tag, seconds, timed)
