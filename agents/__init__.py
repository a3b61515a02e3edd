"""Agents: yardsticks, the published controllers and learned policies."""
