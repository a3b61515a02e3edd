"""What agents are scored against: the oracle, the optimal policy and the plan in hindsight, with their shipped data."""
