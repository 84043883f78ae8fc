"""Answers that owe nothing to the code under test: published values and plain Python."""

import functools
import itertools
import math

import numpy as np
from scipy import integrate, optimize, sparse, stats

UTILITIES = {
    "hedge": [lambda x: 0.05 * x, lambda x: min(x, 1)],
    "tiers": [lambda x: 0.1 * x, lambda x: min(x, 2), lambda x: x * math.log(6 / x) if x else 0],
    "streaming": [lambda x, r=r: x * math.log(r / x) if x else 0 for r in (20, 30)],
    "mixed": [lambda x: x, lambda x: 2 * x - x * x / 20, lambda x: 1.5 * min(x, 20)],
}

# Mean stationary utility, from an independent solver; good to 1e-6.
_COLUMNS = ("fluid", "finite", "optimal", "whittle", "jlmu", "slta", "jsq", "random")
_ROWS = {
    ("hedge", 2): (0.525, 0.460716, 0.433333, 0.433333, 0.366667, 0.366667, 0.377367, 0.341060),
    ("hedge", 4): (0.525, 0.498900, 0.463559, 0.463559, 0.415385, 0.415385, 0.408690, 0.341060),
    ("hedge", 6): (0.525, 0.512049, 0.476226, 0.475106, 0.439344, 0.439344, 0.424665, 0.341060),
    ("hedge", 8): (0.525, 0.517936, 0.483810, None, 0.454097, None, 0.434999, 0.341060),
    ("tiers", 4): (1.599306, 1.548834, 1.458838, 1.453751, 1.400130, 1.384993, 1.380483, 1.186210),
    ("streaming", 2):
        (9.173116, 8.923903, 8.907361, 8.906865, 8.907361, 8.895771, 8.706595, 8.471980),
    ("mixed", 3):
        (13.85, 13.597215, 13.459595, 13.420244, 13.420244, 13.337159, 12.092791, 11.999641),
}  # fmt: skip
EXACT = {
    key: {name: value for name, value in zip(_COLUMNS, row, strict=True) if value is not None}
    for key, row in _ROWS.items()
}
# (n, rho) of streaming: the finite bound, and simulated jlmu and slta with errors near 1e-5.
LONG_RUN = {
    (50, 9.75): (9.164027, 9.16097, 9.16079),
    (50, 10): (9.146536, 9.14355, 9.14334),
    (500, 9.75): (9.172897, 9.17262, 9.17260),
    (500, 10): (9.158200, 9.15747, 9.15745),
}
SERVICES = [
    "exponential",
    "deterministic",
    "lognormal:cv=2",
    "gamma:cv=0.5",
    "gamma:cv=2",
    "pareto:shape=2.5",
    "empirical:values=[0,1,1,2,10]",
]


def agrees(result, value, slack=1e-6):
    """Within 4.5 standard errors, which 20 replications pass by chance once in 4,000 times."""
    return abs(result.utility - value) <= 4.5 * result.ci95 / stats.t.ppf(0.975, 19) + slack


def classes_of(pools):
    return [index for index, count in enumerate(pools) for _ in range(count)]


def overall_utility(utilities, pools, occupancy):
    pairs = zip(classes_of(pools), occupancy, strict=True)
    return sum(utilities[index](int(tasks)) for index, tasks in pairs) / sum(pools)


def ranked_slots(utilities, levels=100):
    slots = itertools.product(range(len(utilities)), range(1, levels))
    return sorted(
        slots, key=lambda s: (-round(utilities[s[0]](s[1]) - utilities[s[0]](s[1] - 1), 9), s)
    )


def best_utility(utilities, pools, tasks):
    gains = sorted(
        (
            utilities[index](x + 1) - utilities[index](x)
            for index in classes_of(pools)
            for x in range(tasks)
        ),
        reverse=True,
    )
    return overall_utility(utilities, pools, [0] * sum(pools)) + sum(gains[:tasks]) / sum(pools)


def hedge_under_jlmu(n, rho):
    """The capped pools are an Erlang loss system."""
    load = n * rho
    lost = functools.reduce(lambda b, k: load * b / (k + load * b), range(1, n // 2 + 1), 1.0)
    return rho * (1 - lost + 0.05 * lost)


class Slta:
    """The rule as the paper states it, with every token listed."""

    def __init__(self, utilities, pools, occupancy):
        self.slots, self.classes = ranked_slots(utilities), classes_of(pools)
        self.r = next(
            rank
            for rank, (index, level) in enumerate(self.slots, 1)
            if any(c == index and x < level for c, x in zip(self.classes, occupancy, strict=True))
        )

    def candidates(self, occupancy):
        """The pools to draw from. Also updates r."""
        n, above = len(occupancy), self.slots[: self.r - 1]
        threshold = [sum(index == c for index, _ in above) for c in self.classes]
        current, previous = self.slots[self.r - 1][0], above[-1][0] if above else None
        green = [p for p in range(n) if occupancy[p] < threshold[p]]
        yellow = [
            p for p in range(n) if self.classes[p] == current and occupancy[p] <= threshold[p]
        ]
        preferred = [p for p in green if self.classes[p] != previous]
        if len(green) >= n * n**-0.45 and len(preferred) < len(green):
            self.r -= 1
        elif not green and len(yellow) <= 1:
            self.r += 1
        return preferred or green or yellow or list(range(n))


def linear_program(system, most=15):
    """The optimum over all pool actions, with no symmetry and no class collapsed."""
    n, utilities = system.n, [each.utility for each in system.classes]
    states = [s for s in itertools.product(range(most + 1), repeat=n) if sum(s) <= most]
    number = {state: k for k, state in enumerate(states)}
    balance, worth = sparse.dok_array((len(states) + 1, n * len(states))), []
    for column, (state, action) in enumerate(itertools.product(states, range(n))):
        moves = [(pool, -1, state[pool]) for pool in range(n) if state[pool]]
        for pool, change, rate in moves + [(action, 1, n * system.rho)] * (sum(state) < most):
            target = tuple(x + change * (p == pool) for p, x in enumerate(state))
            balance[number[target], column] += rate
            balance[number[state], column] -= rate
        balance[len(states), column] = 1
        worth.append(overall_utility(utilities, system.pools, state))
    totals = np.r_[np.zeros(len(states)), 1e4]  # scaled, so that rare states clear the tolerances
    return -optimize.linprog(-np.array(worth), A_eq=balance, b_eq=totals).fun / 1e4


def evened(pools, width):
    """The occupancies of a class, sorted, after the free moves that the width allows."""
    pools = sorted(pools)
    while pools[-1] - pools[0] > width:
        pools = sorted([pools[0] + 1, *pools[1:-1], pools[-1] - 1])
    return tuple(pools)


def gifted_chain(system, width, most):
    """With free moves: the utilities, the departures' generator, and where arrivals lead."""
    classes = classes_of(system.pools)
    emptiest = [classes.index(index) for index in range(len(system.pools))]
    states = [(0,) * system.n]
    number = {states[0]: 0}

    def after(state, pool, change):
        changed = [x + change * (p == pool) for p, x in enumerate(state)]
        target = ()
        for index in range(len(system.pools)):
            target += evened(
                [x for x, c in zip(changed, classes, strict=True) if c == index], width
            )
        if sum(target) > most:
            target = state
        if target not in number:
            number[target] = len(states)
            states.append(target)
        return number[target]

    arrivals, departures = [], []
    for k, state in enumerate(states):
        arrivals.append([after(state, pool, 1) for pool in emptiest])
        departures += [(x, k, after(state, p, -1)) for p, x in enumerate(state) if x]
        departures.append((-sum(state), k, k))
    rates, rows, columns = zip(*departures, strict=True)
    utilities = [each.utility for each in system.classes]
    earned = [overall_utility(utilities, system.pools, state) for state in states]
    return np.array(earned), sparse.csr_array((rates, (rows, columns))), np.array(arrivals)


def gifted_optimum(system, width, most=26):
    """By plain value iteration. A task goes to the emptiest pool of some class."""
    earned, leaving, arrivals = gifted_chain(system, width, most)
    offered, values = system.n * system.rho, np.zeros(len(earned))
    while True:
        rates = earned + leaving @ values + offered * (values[arrivals].max(axis=1) - values)
        if np.ptp(rates) < 1e-8:
            return rates.max()
        values += rates / (offered + most)


def optimum_under(system, factor_at, periods=4, most=22, tolerance=1e-9):
    """Under a periodic load, by a general solver of differential equations."""
    earned, leaving, arrivals = gifted_chain(system, 99, most)
    period = system.arrivals.cycle

    def slope(back, values):
        offered = system.n * system.rho * factor_at(period - back)
        change = leaving @ values + offered * (values[arrivals].max(axis=1) - values)
        return earned + system.mu * change

    values = np.zeros(len(earned))
    for _ in range(periods):
        before = values - values[0]
        solved = integrate.solve_ivp(slope, (0, period), before, rtol=tolerance, atol=tolerance)
        values = solved.y[:, -1]
    return values[0] / period
