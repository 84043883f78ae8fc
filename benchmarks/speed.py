"""Rates of steps and events. Each function prepares a trial, which returns its count."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from simpy_model import CallbackModel, Model

import lb_gym
from lb_gym._evaluation.plan import make_plan
from lb_gym._evaluation.simulation import simulate_rule
from lb_gym.agents._plumbing.registry import build

Trial = Callable[[], int]


def single(name: str, **arguments: Any) -> Trial:
    """Random actions through `gym.make`, resets included."""
    env = gym.make(name, **arguments)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=25_000).tolist()

    def trial() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return trial


def vector(name: str) -> Trial:
    envs = gym.make_vec(name, num_envs=1024)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(1002, 1024))

    def trial() -> int:
        for row in actions:
            envs.step(row)
        return actions.size

    return trial


def compiled(agent: str, n: int = 500, threads: int = 1, service: Any = None) -> Trial:
    """The event loop of `evaluate` on `streaming`, alone: no baseline, warm-up or bounds."""
    system = lb_gym.make_system("streaming", n=n, service=service)
    rule = build(agent, system, {})
    plan = make_plan(system, horizon=2e6 / (n * system.rho), warmup=0, replications=4)
    return lambda: simulate_rule(system, rule, plan, threads, lambda _: None).events


def simpy(callbacks: bool) -> Trial:
    model = (CallbackModel if callbacks else Model)(500, 9.75, seed=0)
    return lambda: model.run(model.env.now + 5)[0]
