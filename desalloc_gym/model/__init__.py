"""Scenarios: the network, its probability distributions and the allocations it admits."""

# ruff: noqa: F401
from desalloc_gym.model.figures import Objective
from desalloc_gym.model.layout import DEPART, LOST, SCRAP, Layout
from desalloc_gym.model.reader.loading import Task, load_scenario, parse_scenario, sampled_as, shipped_id
from desalloc_gym.model.regime import Regime, Trace
from desalloc_gym.model.scenario import Scenario
from desalloc_gym.model.space import Allocation, AllocationSpace
from desalloc_gym.model.span import Span
from desalloc_gym.util.errors import ScenarioError
