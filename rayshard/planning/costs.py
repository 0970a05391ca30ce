"""What a live round costs beyond the delay laws, as `stream` weighs it. Times are seconds."""

from rayshard.planning.options import PlanOptions

# The CPU time, at both ends, that one more task or chunk costs: its messages, their encryption
# and the wake-ups. Masters and workers that share cores pay all of it within the round.
MESSAGE_S = 600e-6

# Decoding m of K blocks takes DECODE_MIX_S · m · K + DECODE_SOLVE_S · m³.
DECODE_MIX_S = 9e-9
DECODE_SOLVE_S = 2e-10

# Encoding and memory are paid outside the round, so they count as fractions of its delay: one
# more copy of the matrix must save 2%, and 250 more blocks 0.5%.
REDUNDANCY_PRICE = 0.02
BLOCK_PRICE = 2e-5


def message_s(options: PlanOptions) -> float:
    return MESSAGE_S if options.message_s is None else options.message_s


def overhead_s(messages_s: float, plain_blocks: int, missing_blocks: float) -> float:
    mixing = DECODE_MIX_S * missing_blocks * plain_blocks
    return messages_s + mixing + DECODE_SOLVE_S * missing_blocks**3


def price_factor(redundancy: float, plain_blocks: int) -> float:
    return 1 + REDUNDANCY_PRICE * (redundancy - 1) + BLOCK_PRICE * plain_blocks
