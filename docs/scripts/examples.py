"""Write the synthetic trace, log and load tests: python docs/scripts/examples.py"""

import datetime

import numpy as np

import lb_gym

HOURS = 96
PER_HOUR = 16
MEAN_SECONDS = 900

rng = np.random.default_rng(0)
hours = np.sort(rng.uniform(0, HOURS, rng.poisson(1.6 * PER_HOUR * HOURS)))
hours = hours[1.6 * rng.random(len(hours)) < 1 - 0.6 * np.cos(2 * np.pi * hours / 24)]
durations = MEAN_SECONDS * rng.lognormal(-0.32, 0.8, len(hours))
lines = ["# Synthetic data: four days of made-up streams with a daily rhythm", "start,duration"]
for hour, duration in zip(hours, durations, strict=True):
    start = datetime.datetime(2025, 1, 6) + datetime.timedelta(seconds=round(3600 * hour))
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
    lb_gym.example_trace().with_name(f"load-test-{name}.csv").write_text("\n".join(lines) + "\n")

# The same streams to the millisecond, as HAProxy's leastconn would place and log them.
starts = np.sort(np.round(3.6e6 * hours).astype(int))
ends = starts + np.round(1000 * durations).astype(int)
WEIGHTS = {"gpu1": 2, "gpu2": 2, "cpu1": 1, "cpu2": 1}
running = dict.fromkeys(WEIGHTS, 0)  # in the order of their latest changes
servers = {}
logged = []
events = [(time, task) for times in (starts, ends) for task, time in enumerate(times.tolist())]
for _, task in sorted(events):
    if is_end := task in servers:
        start = int(starts[task])
        accepted = datetime.datetime(2025, 1, 6) + datetime.timedelta(milliseconds=start)
        logged.append(
            f"192.0.2.9:{rng.integers(32768, 61000)} [{accepted:%d/%b/%Y:%H:%M:%S}"
            f".{start % 1000:03}] "
            f"synthetic pool/{servers[task]} 0/0/{ends[task] - start} 0 -- 0/0/0/0/0 0/0\n"
        )
    else:
        servers[task] = min(running, key=lambda s: running[s] and (running[s] + 1) / WEIGHTS[s])
    running[servers[task]] = running.pop(servers[task]) + (-1 if is_end else 1)
log = lb_gym.example_trace().with_name("synthetic-haproxy.log")
log.write_text("".join(logged))
