"""Write the synthetic trace, logs and load tests: python docs/scripts/examples.py"""

import datetime
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

import lb_gym

HOURS = 96
PER_HOUR = 16
MEAN_SECONDS = 900
FIRST_DAY = datetime.datetime(2025, 1, 6)
FOLDER = lb_gym.example_trace().parent

rng = np.random.default_rng(0)


def draw_streams() -> tuple[np.ndarray, np.ndarray]:
    """The hours at which streams start, with a daily rhythm, and their durations in seconds."""
    hours = np.sort(rng.uniform(0, HOURS, rng.poisson(1.6 * PER_HOUR * HOURS)))
    hours = hours[1.6 * rng.random(len(hours)) < 1 - 0.6 * np.cos(2 * np.pi * hours / 24)]
    return hours, MEAN_SECONDS * rng.lognormal(-0.32, 0.8, len(hours))


def in_milliseconds(hours: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.round(3.6e6 * hours).astype(int)
    return starts, starts + np.round(1000 * durations).astype(int)


def log_line(day: datetime.datetime, start: int, end: int, server: str) -> str:
    accepted = day + datetime.timedelta(milliseconds=int(start))
    return (
        f"192.0.2.9:{rng.integers(32768, 61000)} [{accepted:%d/%b/%Y:%H:%M:%S}.{start % 1000:03}] "
        f"synthetic {server} 0/0/{end - start} 0 -- 0/0/0/0/0 0/0\n"
    )


hours, durations = draw_streams()
lines = ["# Synthetic data: four days of made-up streams with a daily rhythm", "start,duration"]
for hour, duration in zip(hours, durations, strict=True):
    start = FIRST_DAY + datetime.timedelta(seconds=round(3600 * hour))
    lines.append(f"{start},{duration:.0f}")
lb_gym.example_trace().write_text("\n".join(lines) + "\n")

FRAMES = {
    "gpu": lambda streams: 60 * np.minimum(streams, 2) + 3 * np.maximum(streams - 2, 0),
    "cpu": lambda streams: 400 * (1 - np.exp(-streams / 30)),
}
streams = np.repeat([1, 2, 3, 4, 6, 8, 12], 4)
for name, frames in FRAMES.items():
    measured = frames(streams) * rng.normal(1, 0.025, len(streams))
    lines = [f"# Synthetic data: frames a second from one made-up {name} server", "tasks,value"]
    lines += [f"{count},{value:.1f}" for count, value in zip(streams, measured, strict=True)]
    (FOLDER / f"load-test-{name}.csv").write_text("\n".join(lines) + "\n")

# The same streams to the millisecond, as HAProxy's leastconn would place and log them.
starts, ends = in_milliseconds(hours, durations)
WEIGHTS = {"gpu1": 2, "gpu2": 2, "cpu1": 1, "cpu2": 1}
running = dict.fromkeys(WEIGHTS, 0)  # in the order of their latest changes
servers = {}
logged = []
events = [(time, task) for times in (starts, ends) for task, time in enumerate(times.tolist())]
for _, task in sorted(events):
    if is_end := task in servers:
        logged.append(log_line(FIRST_DAY, starts[task], ends[task], f"pool/{servers[task]}"))
    else:
        servers[task] = min(running, key=lambda s: running[s] and (running[s] + 1) / WEIGHTS[s])
    running[servers[task]] = running.pop(servers[task]) + (-1 if is_end else 1)
log = FOLDER / "synthetic-haproxy.log"
log.write_text("".join(logged))


def advised_servers(trace: lb_gym.Trace) -> Iterator[str]:
    """Where each task goes under the policy that is advised on the first log."""
    before = lb_gym.make_system(FOLDER / "servers.toml", trace=log)
    names = [f"{each.name}/{name}" for each in before.classes for name, _ in each.servers]
    env = gym.make("UtilityLB-v0", scenario=before, trace=trace, max_episode_steps=len(trace))
    agent = lb_gym.agents.make(lb_gym.tune(before, holdout=0.3), env)
    observation, _ = env.reset(seed=0)
    for _ in range(len(trace)):
        pool = agent.predict(observation)[0]
        yield names[pool]
        observation = env.step(pool)[0]


# Other streams a week later, after the change. HAProxy logs each as it ends.
starts, ends = in_milliseconds(*draw_streams())
placed = list(advised_servers(lb_gym.Trace(starts / 1000, ends / 1000)))
next_week = FIRST_DAY + datetime.timedelta(days=7)
logged = [log_line(next_week, starts[k], ends[k], placed[k]) for k in np.argsort(ends)]
(FOLDER / "synthetic-haproxy-next.log").write_text("".join(logged))
