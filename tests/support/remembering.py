"""Policies for four pools that avoid their last choices, and keep those in different places."""

import collections
import random

import gymnasium as gym
import numpy as np

import lb_gym

SENT = collections.deque(maxlen=2)
turn = 0


def avoiding(observation, sent):
    tasks = observation[:4] + 9 * np.isin(range(4), sent)
    sent.append(int(tasks.argmin()))
    return sent[-1]


def with_a_global(observation):
    return avoiding(observation, SENT)


def with_a_global_number(observation):
    global turn
    turn += 1
    return turn % 4


class WithAClassAttribute:
    sent = collections.deque(maxlen=2)  # noqa: RUF012

    def predict(self, observation):
        return avoiding(observation, type(self).sent)


class WithGenerators:
    def __init__(self):
        self.sent = collections.deque(maxlen=2)
        self.generators = np.random.default_rng(0), random.Random(0)

    def predict(self, observation):
        noise = self.generators[0].random(len(observation)) * self.generators[1].random()
        return avoiding(observation + noise, self.sent)


def policies(system):
    sent, shared = collections.deque(maxlen=2), np.random.default_rng(0)
    return [
        with_a_global,
        with_a_global_number,
        WithAClassAttribute(),
        WithGenerators(),
        lambda observation: avoiding(observation + shared.random(len(observation)), sent),
        lambda observation, state: (state or 0, np.random.randint(4)),  # noqa: NPY002
        lb_gym.agents.make("power-of-2", gym.make("UtilityLB-v0", scenario=system)),
    ]
