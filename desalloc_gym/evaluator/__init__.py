"""The evaluator: figures with standard errors for any allocations, by a formula, a chain, a replay or a simulation."""
