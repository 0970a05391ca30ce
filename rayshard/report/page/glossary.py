"""A line on each policy and each term that the page uses."""

TERMS = {
    "coding": "Storing redundant rows, so that a product need not wait for every node.",
    "round": "One product by every master. Its delay is the time until the last has decoded.",
    "master, node": "A master owns a matrix. A node is a worker or a master that computes rows.",
    "load": "The number of rows that a node is asked to compute.",
    "shard, chunk": "A shard is one node's rows. Its results come back in one or more chunks.",
    "measured": "The time on the master's clock from sending the first task to having the checked "
    "product.",
    "modelled": "The time that the same rounds would take with their injected delays and no "
    "overhead.",
    "predicted": "The delay to expect from the scenario's delay distributions, stalls and costs.",
    "p50, p95, p99": "The delay that 50%, 95% or 99% of rounds stay within. “Too few” means that "
    "there are not enough rounds to tell.",
    "95% interval": "A confidence interval: the range of true values that fit these rounds.",
    "straggler": "A node that is later than its peers: steadily, or in stalls.",
    "stall": "A stretch of time in which a node answers nothing. It can outlast many rounds.",
    "cancelled": "The node was still at work when the master had enough results. With coding, "
    "that is normal.",
    "silent, not sent": "A silent node was dead, frozen or cut off. A task is not sent to a node "
    "that is too far behind, or that is left out for having been late.",
    "cause": "The reason why a node was late, judged by its kernel's counters at the time.",
    "for w2": "A further task that makes up for a late node, here w2.",
    "redundancy": "The size of the shards, divided by the size of the matrices. A value of 1 means "
    "that nothing extra is stored.",
    "encode, decode": "Encoding makes the shards, and decoding builds and checks a product from "
    "results. The time to encode includes no injected delay and no later change of plan.",
    "recomputed": "Rows that a master computed outside the plan, in place of a node.",
    "busy time wasted": "The time that nodes spent on a task after its last result that was used.",
    "compute, bandwidth share": "The part of a worker's processor or link that one master gets.",
    "error": "The largest error in any entry of a product, divided by the norm of that row of the "
    "matrix and by the norm of the vector.",
}

_POLICIES = {
    "uncoded": "Equal loads and no redundancy. A round waits for every worker.",
    "uncoded-balanced": "Loads in proportion to speed, and no redundancy. It waits for every node.",
    "replicated": "Nodes of like speed compute the same shard in pairs. The first result counts.",
    "speculative": "Balanced loads. After a set time, idle nodes repeat the shards that are late.",
    "coded-uniform": "Coded. Workers are dealt evenly to masters, and loads ignore the links.",
    "simple": "Coded. Each worker serves one master, chosen in one greedy pass.",
    "iterated": "Coded. Each worker serves one master, chosen by an iterated greedy search.",
    "fractional": "Coded. A worker may divide its processor and link among masters.",
    "brute-force": "Coded. The best division of the workers, as a linear program finds it.",
    "direct": "Coded, with loads that minimise the delay itself. Only whole shards count.",
    "stream": "Coded. Results return in chunks, so even a slow node's partial work counts.",
    "work-queue": "No redundancy. Equal chunks go, one at a time, to whichever node is free.",
    "lt": "A rateless code. Decoding needs somewhat more results than the matrix has rows.",
    "ideal": "A bound that no policy beats: perfect balancing, with all delays known in advance.",
}
_FAMILIES = {
    "mds": "Coded, with equal loads. The results of any {} workers are enough.",
    "replicated": "Groups of {} workers compute the same shard. A group's first result counts.",
}
_LOADS = {
    "sca": " Loads are refined by successive convex approximation.",
    "exact": " Loads are the best possible if only computing takes time.",
}


def policy_line(policy: str) -> str:
    if policy == "tolerate=0":
        return "An operator's plan with no redundancy."
    if policy == "tolerate=auto":
        return (
            "An operator's plan that starts with no redundancy, and adds it once late or lost "
            "workers make it worth the cost."
        )
    if policy.startswith("tolerate="):
        count = policy.removeprefix("tolerate=")
        return f"An operator's plan that can do without any {count} of its workers or machines."
    family, _, number = policy.partition(":")
    if family in _FAMILIES and number.isdecimal():
        return _FAMILIES[family].format(number)
    name, _, loads = policy.partition("+")
    return _POLICIES.get(name, "A policy of the user's own.") + _LOADS.get(loads, "")
