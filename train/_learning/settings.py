"""The settings of a training run. They are also its flags, and the keys of a settings file."""

from dataclasses import dataclass
from typing import Annotated, TypeAlias, TypeVar

import tyro

T = TypeVar("T")
Auto: TypeAlias = Annotated[T | None, tyro.conf.arg(help_behavior_hint="")]
"""A value that may be left open. Its own help says what happens then."""

NETWORK_ALGORITHMS = ("ppo", "dqn", "a2c")
ALGORITHMS = (*NETWORK_ALGORITHMS, "es")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A setting that is None gets a value that suits the system."""

    algo: Auto[str] = None
    """ppo (default), dqn, a2c, or es for evolution strategies, which need no torch."""
    steps: Auto[int] = None
    """Steps in all. Default for PPO: 600,000, or twice that if n > 4. For es, up to 100 million."""
    seed: Auto[int] = None
    """The same seed gives the same weights on one machine. Default: 0."""
    action: Auto[str] = None
    """class (default) or pool. For es under reports, pool."""
    observation: Auto[str] = None
    """histogram (default) or pools. For es, pools."""
    levels: Auto[int] = None
    """Levels of the histogram."""
    observe_load: Auto[bool] = None
    """Show the agent the current load. By default, if that changes."""
    observe_dispatcher: Auto[bool] = None
    """Under reports, show the agent which dispatcher it is, and how many tasks it has sent."""
    reward: Auto[str] = None
    """expected (default where it is valid), regret (default elsewhere) or utility."""
    start: Auto[str] = None
    """equilibrium (default) or empty."""
    max_episode_steps: Auto[int] = None
    """Steps in an episode, or in a window of a trace."""
    holdout: Auto[float] = None
    """The last fraction of a trace, which training never sees."""
    envs: Auto[int] = None
    """Environments stepped together."""
    hidden: Auto[tuple[int, ...]] = None
    """Sizes of the hidden layers. Default: 64 64."""
    learning_rate: Auto[float] = None
    """The first learning rate, which falls in a line to zero; for es, to a fifth."""
    gamma: Auto[float] = None
    """The discount per step. By default it looks three mean durations ahead."""
    warm_start: Auto[str] = None
    """First imitate jlmu, whittle, tuned or none. Default: jlmu if n > 8 or n rho > 16."""
    checkpoint_steps: Auto[int] = None
    """Steps from one evaluation and checkpoint to the next."""
    validation_steps: Auto[int] = None
    """Steps in each of those evaluations."""
    threads: Auto[int] = None
    """For es, whose result is the same with any number. Default: one on each core."""
