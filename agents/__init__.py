"""Dispatching policies: the paper's, some baselines, the optimum, and trained networks."""

from lb_gym.agents._agent import Agent
from lb_gym.agents._registry import NAMES, make

__all__ = ["NAMES", "Agent", "make"]
