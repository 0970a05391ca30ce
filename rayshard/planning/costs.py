"""What a live round costs beyond the delay laws, as `stream` weighs it. Times are seconds."""

from rayshard.model.scenario import Scenario
from rayshard.planning.options import PlanOptions

# The CPU time, at both ends, that one more task or chunk costs: its messages, their encryption
# and the wake-ups. Masters and workers that share cores pay all of it within the round.
MESSAGE_S = 600e-6
# A profile may find messages too cheap to time, but chunks are never free.
LEAST_MESSAGE_S = 10e-6

# Encoding and memory are paid outside the round, so they count as fractions of its delay: one
# more copy of the matrix must save 2%, and 250 more blocks 0.5%.
REDUNDANCY_PRICE = 0.02
BLOCK_PRICE = 2e-5


def message_s(scenario: Scenario, options: PlanOptions) -> float:
    """As measured for the scenario, or else as known for the channel."""
    if scenario.costs:
        return max(scenario.costs.result, LEAST_MESSAGE_S)
    return MESSAGE_S if options.message_s is None else options.message_s


def price_factor(redundancy: float, plain_blocks: int) -> float:
    return 1 + REDUNDANCY_PRICE * (redundancy - 1) + BLOCK_PRICE * plain_blocks
