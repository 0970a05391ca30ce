"""Figures against their targets, as the proofs print them."""


class Targets:
    def __init__(self) -> None:
        self._missed = 0

    def at_most(self, what: str, found: float, target: float) -> None:
        self._note(f"{what}: {found:.3g}, target at most {target:g}", found <= target)

    def at_least(self, what: str, found: float, target: float) -> None:
        self._note(f"{what}: {found:.3g}, target at least {target:g}", found >= target)

    def close(self) -> int:
        """Print the verdict, and return it as an exit status."""
        print(f"Targets MISSED: {self._missed}." if self._missed else "All targets met.")
        return 1 if self._missed else 0

    def _note(self, line: str, met: bool) -> None:
        self._missed += not met
        print(f"  {'met' if met else 'MISSED':6}  {line}", flush=True)
