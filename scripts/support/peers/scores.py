"""Tables of samples, and ratios against their targets."""

from collections.abc import Mapping, Sequence

import numpy as np

from support.peers.turns import Sample, Samples

MEDIAN, P99 = 50, 99
# Ratios of times move by about a tenth from run to run, and now and then by twice that.
NOISE = 0.25


def percentile_s(samples: Sequence[Sample], percent: float = MEDIAN) -> float:
    return float(np.percentile([sample.seconds for sample in samples], percent))


def stepped_in_share(samples: Sequence[Sample]) -> float:
    return sum(bool(sample.stepped_in) for sample in samples) / len(samples)


def print_samples(title: str, samples: Samples) -> None:
    print(f"\n{title}\n{'':38}{'median ms':>11}{'p99 ms':>10}{'products':>10}{'stepped in':>12}")
    for case, by_peer in samples.items():
        for index, (name, own) in enumerate(by_peer.items()):
            stepped_in = "" if own[0].stepped_in is None else f"{stepped_in_share(own):12.1%}"
            print(
                f"{'' if index else case:20}{name:18}{1e3 * percentile_s(own):11.2f}"
                f"{1e3 * percentile_s(own, P99):10.2f}{len(own):10}{stepped_in}",
                flush=True,
            )


class Targets:
    """Prints each verdict as it comes, and remembers the misses."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def at_most(self, label: str, value: float, most: float) -> None:
        self.judge(label, value, f"at most {most:g}", value <= most)

    def no_worse(self, label: str, value: float, documented: float, noise: float = NOISE) -> None:
        """A cost, which may pass its documented figure by the fraction `noise`."""
        most = documented * (1 + noise)
        self.judge(label, value, f"at most {most:.3g} (documented {documented:g})", value <= most)

    def below(self, label: str, value: float, limit: float) -> None:
        self.judge(label, value, f"below {limit:g}", value < limit)

    def judge(self, label: str, value: float, target: str, met: bool) -> None:
        line = f"{label}: {value:.3g}, target {target}: {'met' if met else 'MISSED'}"
        print(line, flush=True)
        if not met:
            self.missed.append(line)

    def against(
        self,
        case: str,
        by_peer: Mapping[str, Sequence[Sample]],
        peer: str,
        documented: float,
        percent: int = MEDIAN,
    ) -> None:
        """Our time over a peer's, which may be no worse than `documented`."""
        label = f"{case}, {'median' if percent == MEDIAN else f'p{percent}'} over {peer}'s"
        if peer not in by_peer:
            print(f"{label}: not measured")
            return
        ratio = percentile_s(by_peer["rayshard"], percent) / percentile_s(by_peer[peer], percent)
        self.no_worse(label, ratio, documented)

    def exit_status(self) -> int:
        print("", *self.missed or ["No target was missed."], sep="\n")
        return 1 if self.missed else 0
