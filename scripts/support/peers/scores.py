"""Tables of samples, and ratios against their targets."""

from collections.abc import Mapping, Sequence

import numpy as np

from support.peers.turns import Sample, Samples
from support.targets import Targets

MEDIAN, P99 = 50, 99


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


def judge_against(
    targets: Targets,
    case: str,
    by_peer: Mapping[str, Sequence[Sample]],
    peer: str,
    reference: float,
    percent: int = MEDIAN,
) -> None:
    """Our time over a peer's, which may be no worse than `reference`."""
    label = f"{case}, {'median' if percent == MEDIAN else f'p{percent}'} over {peer}'s"
    if peer not in by_peer:
        print(f"{label}: not measured")
        return
    ratio = percentile_s(by_peer["rayshard"], percent) / percentile_s(by_peer[peer], percent)
    targets.no_worse(label, ratio, reference)
