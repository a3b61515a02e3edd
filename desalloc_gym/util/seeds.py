"""Which seeds are for training, and which for evaluation."""

import hashlib

FIRST_EVALUATION_SEED = 10**9  # training and tuning use only lower ones


def agent_seed(seed: int) -> int:
    """The agent's own seed in the episode with this one. A simulator seeded with it shows another future."""
    return hashed_seed(f"agent {seed}") % FIRST_EVALUATION_SEED


def hashed_seed(purpose: str) -> int:
    """A seed of 64 bits, which has nothing to do with those that users give."""
    return int.from_bytes(hashlib.sha256(purpose.encode()).digest()[:8], "little")
