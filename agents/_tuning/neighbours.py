"""The orders that differ from a given one by one move."""

from collections.abc import Hashable, Iterator

from lb_gym._model.system import System
from lb_gym._types import Floats
from lb_gym.agents._tuning.order import NO_LIMIT, Order, Step, normal

_PARTS = (1, 2, 4, 8)


def nearby_orders(system: System, order: Order, filled: Floats) -> Iterator[tuple[Hashable, Order]]:
    """Let a step, or a part of it, overtake a step of another class, or fall behind it.

    Moves come in order of how often they would matter, by how full the slots are under `order`.
    """
    reached = dict.fromkeys(range(len(system.pools)), 0)
    steps = []
    floors = []
    for step in order:
        steps.append(step)
        floors.append(reached[step.pool_class])
        reached[step.pool_class] = step.tasks
    for index, tasks in reached.items():
        if tasks < NO_LIMIT:
            steps.append(Step(index, _next_level(system, index, tasks)))
            floors.append(tasks)
    levels = [floor // system.pools[s.pool_class] for s, floor in zip(steps, floors, strict=True)]
    use = [
        float(filled[step.pool_class, level : level + 1].sum())
        for step, level in zip(steps, levels, strict=True)
    ]

    moves = []
    for late, step in enumerate(steps):
        rivals = [k for k, rival in enumerate(order[:late]) if rival.pool_class != step.pool_class]
        for distance, early in enumerate(reversed(rivals[-3:]), 1):
            if use[early] > 2e-3 and use[late] < 0.9995:
                room = 1 if order[early].tasks == NO_LIMIT else max(1 - use[early], 0.02)
                stake = use[early] * room / distance**2
                moves += [(stake / part, early, late, part) for part in _PARTS]
    seen = {order}
    for _, early, late, part in sorted(moves, reverse=True):
        index = order[early].pool_class
        ahead = Step(
            steps[late].pool_class, floors[late] + _share(system, steps[late], floors[late], part)
        )
        changed = {"ahead": (*order[:early], ahead, *order[early:])}
        if order[early].tasks < NO_LIMIT and late < len(order):
            rest = order[early].tasks - _share(system, order[early], floors[early], part)
            passed = sorted(order[early : late + 1], key=lambda step: step.pool_class == index)
            changed["behind"] = (*order[:early], Step(index, rest), *passed, *order[late + 1 :])
        for way, candidate in changed.items():
            if (candidate := normal(candidate)) not in seen:
                seen.add(candidate)
                yield (order[early], steps[late], part, way), candidate


def _next_level(system: System, index: int, tasks: int) -> int:
    return (tasks // system.pools[index] + 1) * system.pools[index]


def _share(system: System, step: Step, floor: int, part: int) -> int:
    """That part of a step's slots; of one without limit, of its next level."""
    tasks = _next_level(system, step.pool_class, floor) if step.tasks == NO_LIMIT else step.tasks
    return max((tasks - floor) // part, 1)
