"""Policies and wrappers for Stale that share a memory among dispatchers, and some that do not."""

import collections
import functools
import itertools
import random
import threading

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import lb_gym
from lb_gym.agents import Team
from lb_gym.sb3 import UtilityLBVecEnv

STALE = "UtilityLB-Stale-v0"
WORTH = np.array([[0.1] * 9] * 4 + [[1, 1, 0.15] + [0] * 6] * 8 + [[1.8, 0.4] + [-0.1] * 7] * 4)
SENT = collections.deque(maxlen=3)
RNG = np.random.default_rng(0)
turn = 0


def greedy(observation, avoid=()):
    worth = WORTH[np.arange(16), np.minimum(observation[:16], 8).astype(int)]
    worth[list(avoid)] = -9
    return int(worth.argmax())


def avoiding(observation, sent):
    sent.append(greedy(observation, sent))
    return sent[-1]


def stale(**arguments):
    return gym.make(STALE, **arguments)


class Remembering:
    def __init__(self):
        self.sent, self.lock = collections.deque(maxlen=3), threading.Lock()

    def predict(self, observation):
        with self.lock:
            return avoiding(observation, self.sent)


class WithAClassAttribute:
    sent = collections.deque(maxlen=3)  # noqa: RUF012

    def __call__(self, observation):
        return avoiding(observation, WithAClassAttribute.sent)


def closure():
    agent = Remembering()
    return lambda observation: agent.predict(observation)


def counter():
    calls = 0

    def policy(observation):
        nonlocal calls
        calls += 1
        return calls % 16

    return policy


def with_a_global(observation):
    return avoiding(observation, SENT)


def with_a_global_number(observation):
    global turn
    turn += 1
    return turn % 16


def with_a_default(observation, sent=collections.deque(maxlen=3)):  # noqa: B006
    return avoiding(observation, sent)


def with_a_state(observation, state=None):
    action = greedy(observation, state or ())
    return action, (action,)


def with_a_state_for_each(observation, dispatcher, state=None):
    state = dict(state or {})
    state[dispatcher] = greedy(observation, [state.get(dispatcher, 0)])
    return state[dispatcher], state


class ForEachDispatcher:
    def __init__(self):
        self.sent = collections.defaultdict(lambda: collections.deque(maxlen=3))

    def predict(self, observation, dispatcher):
        return avoiding(observation, self.sent[dispatcher])


class Drawing:
    def __init__(self, rng):
        self.rng = rng

    def predict(self, observation):
        if self.rng is None:
            self.rng = np.random.default_rng(0)
        return greedy(observation, [int(16 * self.rng.random())]) * (self.rng.random() < 0.8)


class Deck:
    """Each card is random, but no two dispatchers get the same."""

    def __init__(self):
        self.cards, self.rng = [], random.Random(0)

    def predict(self, observation):
        self.cards = self.cards or self.rng.sample(range(16), 16)
        return self.cards.pop()


class Trace(torch.nn.Module):
    """It keeps a fading trace of its choices in a buffer."""

    def __init__(self):
        super().__init__()
        self.register_buffer("trace", torch.zeros(16))

    def forward(self, observations):
        scores = -observations[:, :16] - self.trace
        self.trace = 0.7 * self.trace + 3 * torch.eye(16)[scores.argmax(1)]
        return scores


class Smoothing(FlattenExtractor):
    last = 0

    def forward(self, observations):
        features, self.last = observations - 5 * self.last, observations[:1]
        return features


class Counted(gym.Wrapper):
    """It shows the number of steps since the report, or of all steps modulo 16."""

    def __init__(self, env, since_the_report):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 1000, (18,))
        self.since_the_report = since_the_report

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        self.count = self.age = 0
        return np.append(observation, 0), info

    def step(self, action):
        observation, *rest = self.env.step(action)
        is_new = self.since_the_report and observation[16] < self.age
        self.count, self.age = 0 if is_new else (self.count + 1) % 16, observation[16]
        return np.append(observation, self.count), *rest


class RecentlyChosen(gym.Wrapper):
    def reset(self, **arguments):
        self.recent = collections.deque(maxlen=4)
        return self.env.reset(**arguments)

    def step(self, action):
        self.recent.append(action)
        return self.env.step(action)

    def action_masks(self):
        return ~np.isin(range(16), self.recent)


class NotTheFull(gym.ObservationWrapper):
    def observation(self, observation):
        self.present = observation
        return observation

    def action_masks(self):
        return self.present[:16] <= self.present[:16].mean()


def masked(observation, action_masks):
    return greedy(observation, np.flatnonzero(~action_masks))


class Shows(gym.Wrapper):
    """It puts the last reward, or an entry of the info, in the place of the report's age."""

    def __init__(self, env, name):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-1000, 1000, (17,))
        self.name = name

    def step(self, action):
        observation, reward, *rest, info = self.env.step(action)
        observation[16] = info.get(self.name, reward)
        return observation, reward, *rest, info


class FramesForEach(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 1000, (34,))

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        self.last = dict.fromkeys(range(16), observation)
        return np.r_[observation, observation], info

    def step(self, action):
        observation, *rest, info = self.env.step(action)
        stacked = np.r_[observation, self.last[info["dispatcher"]]]
        self.last[info["dispatcher"]] = observation
        return stacked, *rest, info


class Noisy(gym.Wrapper):
    """It has a generator of its own for observations, and uses the action space's for actions."""

    def reset(self, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        return self.env.reset(seed=seed, options=options)

    def step(self, action):
        slips = self.np_random.random() < 0.3
        observation, *rest = self.env.step(self.action_space.sample() if slips else action)
        return observation * self.rng.uniform(0.9, 1), *rest


def transformed(function):
    return gym.wrappers.TransformObservation(stale(), function, None)


def smoothed():
    mean = np.zeros(17, np.float32)

    def smooth(observation):
        mean[:] = (mean + observation) / 2
        return mean.copy()

    return transformed(smooth)


def model(kind=PPO, env=None, policy="MlpPolicy", **sizes):
    settings = {"buffer_size": 9} if kind is DQN else {"n_steps": 32, "batch_size": 32}
    return kind(policy, env or stale(), policy_kwargs={"net_arch": [], **sizes}, seed=0, **settings)


def lstm():
    return model(RecurrentPPO, policy="MlpLstmPolicy", lstm_hidden_size=4)


def normalised():
    envs = VecNormalize(UtilityLBVecEnv.from_task(STALE, 4))
    return model(env=envs).learn(128), envs


def sharing_a_list():
    sent = collections.deque(maxlen=3)
    return Team([lambda observation: avoiding(observation, sent) for _ in range(16)])


UNFAIR = {
    "steps since the report": lambda: (greedy, Counted(stale(), True)),
    "steps modulo 16": lambda: (greedy, Counted(stale(), False)),
    "masks of recent choices": lambda: (masked, RecentlyChosen(stale())),
    "the last reward": lambda: (greedy, Shows(stale(), "reward")),
    "the time since the last task": lambda: (greedy, Shows(stale(), "dt")),
    "a closure in a wrapper": lambda: (Team(greedy), smoothed()),
    "vector frames": lambda: (greedy, VecFrameStack(DummyVecEnv([stale]), 2)),
    "an attribute": lambda: (Remembering(), STALE),
    "a class attribute": lambda: (WithAClassAttribute(), STALE),
    "a closure": lambda: (closure(), STALE),
    "a nonlocal counter": lambda: (counter(), STALE),
    "a global": lambda: (with_a_global, STALE),
    "a global number": lambda: (with_a_global_number, STALE),
    "a default argument": lambda: (with_a_default, STALE),
    "a partial": lambda: (functools.partial(avoiding, sent=collections.deque(maxlen=3)), STALE),
    "a cycle": lambda: (lambda _, pools=itertools.cycle(range(16)): next(pools), STALE),  # noqa: B008
    "a shuffled deck": lambda: (Deck(), STALE),
    "one state": lambda: (with_a_state, STALE),
    "a module's buffer": lambda: (Trace(), STALE),
    "a model's extractor": lambda: (model(features_extractor_class=Smoothing), STALE),
    "a recurrent model": lambda: (lstm(), STALE),
    "members that share a list": lambda: (sharing_a_list(), STALE),
}
FAIR = {
    "no memory": lambda: (greedy, STALE),
    "a sampled model": lambda: (model(), STALE),
    "an exploring DQN": lambda: (exploring(), STALE),
    "a sampled module": lambda: (torch.nn.Linear(17, 16), STALE),
    "a generator of NumPy": lambda: (Drawing(np.random.default_rng(1)), STALE),
    "a generator of Python": lambda: (Drawing(random.Random(1)), STALE),
    "a generator that is made late": lambda: (Drawing(None), STALE),
    "a global generator": lambda: (lambda _: RNG.integers(16), STALE),
    "the module random": lambda: (lambda _: random.randrange(16), STALE),
    "an action space": lambda: (lambda _, space=stale().action_space: space.sample(), STALE),  # noqa: B008
    "an attribute for each": lambda: (ForEachDispatcher(), STALE),
    "a state for each": lambda: (with_a_state_for_each, STALE),
    "frames for each": lambda: (lambda x: greedy(x[:16] + x[17:33]), FramesForEach(stale())),
    "masks of the view": lambda: (masked, NotTheFull(stale())),
    "a random wrapper": lambda: (greedy, Noisy(stale())),
    "a frozen normaliser": normalised,
    "a cache": lambda: (lambda x: cached(tuple(x[:16])), STALE),
    "a built-in agent": lambda: (lb_gym.agents.make("slta", stale()), Noisy(stale())),
    "a team of objects": lambda: (Team(Remembering()), STALE),
    "a team of a closure": lambda: (Team(closure()), STALE),
    "a team of a global": lambda: (Team(with_a_global), STALE),
    "a team of a class attribute": lambda: (Team(WithAClassAttribute()), STALE),
    "a team of decks": lambda: (Team(Deck()), STALE),
    "a team of modules": lambda: (Team(Trace()), STALE),
    "a team of extractors": lambda: (Team(model(features_extractor_class=Smoothing)), STALE),
    "a team of recurrent models": lambda: (Team(lstm()), STALE),
}


def exploring():
    dqn = model(DQN)
    dqn.exploration_rate = 0.5
    return dqn


@functools.cache
def cached(view):
    return greedy(np.array(view))
