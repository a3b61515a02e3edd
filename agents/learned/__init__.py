"""Training policies with Stable-Baselines3, and running them without it."""
