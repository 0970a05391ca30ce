"""Every result that the paper states, and how to compute ours."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from support.reproduction.studies import WITHOUT_SCA, Study

BEST = "best"


@dataclass(frozen=True)
class Claim:
    """`paper` is the paper's number, or our summary of its finding where it gives no number."""

    study: str
    what: str
    paper: str
    ours: Callable[[Study], float]
    style: str = "{:z.1%}"

    def value(self, studies: Mapping[str, Study]) -> float:
        return self.ours(studies[self.study])


def _saving(study: str, policy: str, against: str, paper: str, statistic: str = "mean") -> Claim:
    """How much lower a policy's delay is than another's. BEST is the paper's best algorithm."""

    def ours(results: Study) -> float:
        delay = getattr(results, statistic)
        proposed = [p for p in results.plans if p.startswith(WITHOUT_SCA)]
        return 1 - min(map(delay, proposed if policy == BEST else [policy])) / delay(against)

    return Claim(study, f"{statistic}: {policy} below {against}", paper, ours)


def _p95(policy: str, paper: str) -> Claim:
    return Claim("large", f"p95 of {policy}", paper, lambda study: study.p95(policy), "{:.3f} s")


CLAIMS = (
    _saving("validation-small", "iterated", "iterated+exact", "above 0"),
    _saving("validation-small", "iterated+sca", "iterated+exact", "about 0"),
    _saving("validation-large", "iterated", "iterated+exact", "a small gap"),
    _saving("validation-large", "iterated+sca", "iterated+exact", "about 0"),
    _saving("small", "iterated", "uncoded", "above 0"),
    _saving("small", "iterated", "coded-uniform", "above 0"),
    _saving("small", "fractional", "iterated", "a little"),
    _saving("small", "iterated+sca", "iterated", "8.85%"),
    _saving("small", "fractional+sca", "fractional", "17.1%"),
    _saving("small", "brute-force", "fractional+sca", "about 0"),
    _saving("large", "iterated", "simple", "above 0"),
    _saving("large", "fractional", "iterated", "0"),
    _saving("large", "iterated+sca", "iterated", "over 4.4%"),
    _saving("large", BEST, "uncoded", "79%"),
    _saving("large", BEST, "coded-uniform", "30%"),
    _p95("iterated+sca", "0.658 s"),
    _p95("iterated", "0.694 s"),
    _p95("coded-uniform", "0.957 s"),
    _saving("large", "iterated+sca", "coded-uniform", "over 30%", "p95"),
    _saving("ec2", BEST, "uncoded", "82%"),
    _saving("ec2", BEST, "coded-uniform", "30%"),
    _saving("ec2", "iterated", "uncoded", "above 0"),
    _saving("ec2", "iterated+exact", "simple+exact", "a lot"),
    _saving("ec2", "fractional+sca", "iterated+exact", "a little"),
)
