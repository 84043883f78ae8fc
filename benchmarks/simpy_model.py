"""The `streaming` scenario under JLMU, as a careful user would write it in SimPy.

To be fair to SimPy, no event scans the pools and marginal utilities are tabulated. `Model` has
a process for each task, as SimPy's manual teaches. `CallbackModel` goes below that interface
and hangs each departure on a bare timeout, which is the fastest that we could make SimPy run.
"""

import math
import random
from collections.abc import Generator

import simpy

RESOURCES = (20, 30)
LEVELS = 64


class Model:
    def __init__(self, n: int, rho: float, seed: int) -> None:
        self.env = simpy.Environment()
        self.random = random.Random(seed)
        self.n = n
        self.rate = n * rho
        utility = [[x * math.log(r / x) if x else 0.0 for x in range(LEVELS)] for r in RESOURCES]
        self.marginal = [[u[x + 1] - u[x] for x in range(LEVELS - 1)] for u in utility]
        self.occupancy = [0] * n
        self.groups: list[list[set[int]]] = [[set() for _ in range(LEVELS)] for _ in RESOURCES]
        for pool in range(n):
            self.groups[pool % 2][0].add(pool)
        self.lowest = [0, 0]
        self.total = self.integral = self.last = 0.0
        self.events = 0
        for _ in range(round(n * rho)):
            self.arrive()
        self.env.process(self.arrivals())

    def run(self, horizon: float) -> tuple[int, float]:
        """The number of events, and the time average of overall utility."""
        self.events = 0
        self.env.run(horizon)
        return self.events, self.integral / (self.last * self.n)

    def arrivals(self) -> Generator[simpy.Event, None, None]:
        while True:
            yield self.env.timeout(self.random.expovariate(self.rate))
            self.arrive()

    def arrive(self) -> None:
        self.account()
        lowest = self.lowest
        kind = int(self.marginal[1][lowest[1]] > self.marginal[0][lowest[0]])
        tasks = lowest[kind]
        groups = self.groups[kind]
        pool = groups[tasks].pop()
        groups[tasks + 1].add(pool)
        if not groups[tasks]:
            lowest[kind] += 1
        self.occupancy[pool] += 1
        self.total += self.marginal[kind][tasks]
        self.start(pool)

    def start(self, pool: int) -> None:
        self.env.process(self.task(pool))

    def task(self, pool: int) -> Generator[simpy.Event, None, None]:
        yield self.env.timeout(self.random.expovariate(1))
        self.depart(pool)

    def depart(self, pool: int) -> None:
        self.account()
        kind = pool % 2
        tasks = self.occupancy[pool] - 1
        self.groups[kind][tasks + 1].remove(pool)
        self.groups[kind][tasks].add(pool)
        if tasks < self.lowest[kind]:
            self.lowest[kind] = tasks
        self.occupancy[pool] = tasks
        self.total -= self.marginal[kind][tasks]

    def account(self) -> None:
        now = self.env.now
        self.integral += self.total * (now - self.last)
        self.last = now
        self.events += 1


class CallbackModel(Model):
    def start(self, pool: int) -> None:
        self.env.timeout(self.random.expovariate(1), pool).callbacks.append(self.finish)

    def finish(self, event: simpy.Event) -> None:
        self.depart(event.value)
