"""Figures against their limits, as benchmarks and proofs print them."""

# Ratios of times move by about a tenth from run to run, and now and then by twice that.
NOISE = 0.25


class Targets:
    """Prints each verdict as it comes, and remembers the misses."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def at_most(self, label: str, value: float, most: float) -> None:
        self.judge(label, value, f"at most {most:g}", value <= most)

    def at_least(self, label: str, value: float, least: float) -> None:
        self.judge(label, value, f"at least {least:g}", value >= least)

    def no_worse(self, label: str, value: float, reference: float, noise: float = NOISE) -> None:
        """A cost, which may pass its `reference` figure by the fraction `noise`."""
        most = reference * (1 + noise)
        self.judge(label, value, f"at most {most:.3g} (reference {reference:g})", value <= most)

    def below(self, label: str, value: float, limit: float) -> None:
        self.judge(label, value, f"below {limit:g}", value < limit)

    def judge(self, label: str, value: float, target: str, met: bool) -> None:
        line = f"{label}: {value:.3g}, target {target}: {'met' if met else 'MISSED'}"
        print(line, flush=True)
        if not met:
            self.missed.append(line)

    def exit_status(self) -> int:
        print("", *self.missed or ["No target was missed."], sep="\n")
        return 1 if self.missed else 0
