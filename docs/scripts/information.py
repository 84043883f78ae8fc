"""The study of docs/reports.md: python docs/scripts/information.py"""

import numpy as np
from common import kept, print_table, save, sweep
from matplotlib.colors import to_rgba

import lb_gym
from lb_gym._pages.figures import new_figure
from lb_gym._text import COLOURS

SYSTEMS = {"streaming": 50, "tiers": 16}
INTERVALS = (0.1, 1)
DISPATCHERS = (1, 4, 16)
UNTUNED = ("jlmu", "slta", "power-of-2", "sed", "forecast", "deal")
STALE = (*UNTUNED, "tuned:deal=true")
LEFT_OUT = ("optimal", "pretrained", "forecast", "deal", "recorded", "haproxy", "nginx", "envoy")
FRESH = [name for name in lb_gym.agents.NAMES if name not in LEFT_OUT]
TUNED = STALE[-1]


def system_of(name: str, interval: float | None = None, dispatchers: int = 1) -> lb_gym.System:
    reports = interval and {"kind": "periodic", "interval": interval, "dispatchers": dispatchers}
    return lb_gym.make_system(name, n=SYSTEMS[name], reports=reports)


def measured(name: str, interval: float | None = None, dispatchers: int = 1) -> dict[str, dict]:
    def compute() -> list[dict]:
        system = system_of(name, interval, dispatchers)
        return lb_gym.evaluate(system, STALE if interval else FRESH, optimum=False).rows()

    return {row["agent"]: row for row in kept(f"reports-{name}-{interval}-{dispatchers}", compute)}


def ppo() -> None:
    """With and without the dispatcher's own entries. All else is at its default."""
    system = system_of("tiers", 1, 4)
    rows = []
    for action in ("class", "pool"):
        for shown in (False, True):
            observation = "histogram" if action == "class" else "pools"
            training = {"action": action, "observation": observation, "observe_dispatcher": shown}
            name = f"reports-ppo-{action}-{shown}"
            (cell,) = sweep(system, name, agents=["ppo"], training=training)
            rows.append([action, shown, f"{cell['utility']:.4f} ±{cell['ci95']:.4f}"])
    print_table(("actions", "observe_dispatcher", "utility"), rows)


def label_fresh(axes, rows: list[dict]) -> None:
    """Policies that lie too close to label apart share a label."""
    near = np.ptp([row["utility"] for row in rows]) / 22
    groups: list[list[dict]] = []
    for row in sorted(rows, key=lambda row: (round(row["messages"], 1), -row["utility"])):
        axes.plot(row["messages"], row["utility"], "s", color="0.25", ms=4)
        head = groups[-1][0] if groups else None
        if (
            head
            and abs(head["messages"] - row["messages"]) < 0.05
            and head["utility"] - row["utility"] < near
        ):
            groups[-1].append(row)
        else:
            groups.append([row])
    for group in groups:
        label = ", ".join(row["agent"] for row in group).replace("power-of-d", "power-of-2")
        place = (group[0]["messages"], group[0]["utility"])
        left = round(place[0]) == 1
        axes.annotate(
            label,
            place,
            (-6 if left else 6, 0),
            textcoords="offset points",
            ha="right" if left else "left",
            va="center",
            fontsize=7,
            bbox={"color": "white", "pad": 0.5, "alpha": 0.8},
        )


def against_messages() -> None:
    figure, (panels,) = new_figure(1, 2, size=(5.6, 4.2))
    for name, axes in zip(SYSTEMS, panels, strict=True):
        fresh = measured(name)
        for colour, agent in zip(COLOURS, STALE, strict=True):
            rows = [measured(name, interval, 4)[agent] for interval in (0.01, *INTERVALS)]
            points = np.array([(row["messages"], row["utility"]) for row in rows]).T
            axes.plot(*points, "o--", color=colour, ms=4, lw=1, fillstyle="none", label=agent)
        label_fresh(axes, list(fresh.values()))
        axes.set_xscale("symlog", linthresh=0.3, linscale=0.8)
        axes.set_xticks([0, 1, 10, 100], ["0", "1", "10", "100"])
        axes.set(
            xlabel="messages for each task",
            ylabel="overall utility",
            title=f"{name}, n = {SYSTEMS[name]}",
        )
    handles, labels = panels[0].get_legend_handles_labels()
    title = "squares: fresh state.   lines: 4 dispatchers, with reports every 1, 0.1 and 0.01"
    figure.legend(handles, labels, title=title, loc="outside lower center", ncols=7, frameon=False)
    save(figure, "messages")
    agents = ("jlmu", "slta", "power-of-d", "weighted-random")
    print_table(
        ("agent", *SYSTEMS),
        [
            [a, *(f"{measured(s)[a]['messages']:.2f}, {measured(s)[a]['bits']}" for s in SYSTEMS)]
            for a in agents
        ],
    )


def winners() -> None:
    figure, (panels,) = new_figure(1, 2, size=(5.2, 2.8))
    table = []
    for name, axes in zip(SYSTEMS, panels, strict=True):
        colours = np.zeros((len(INTERVALS), len(DISPATCHERS), 4))
        for y, interval in enumerate(INTERVALS):
            for x, dispatchers in enumerate(DISPATCHERS):
                rows = measured(name, interval, dispatchers)
                best = max((rows[agent] for agent in UNTUNED), key=lambda row: row["gain"])
                best = best if best["gain"] > best["gain_ci95"] else rows["jlmu"]
                colours[y, x] = to_rgba(COLOURS[STALE.index(best["agent"])], 0.35)
                gain = "" if best is rows["jlmu"] else f" {best['gain_percent']:+.1f}%"
                axes.text(
                    x,
                    y - 0.1,
                    best["agent"] + gain,
                    ha="center",
                    va="center",
                    weight="bold",
                    size=9,
                )
                axes.text(
                    x,
                    y + 0.15,
                    f"tuned {rows[TUNED]['gain_percent']:+z.1f}%",
                    ha="center",
                    va="center",
                    size=9,
                )
                agents = ("jlmu", "power-of-2", "forecast", "deal", TUNED)
                utilities = (f"{rows[agent]['utility']:.4f}" for agent in agents)
                table.append([f"`{name}`", interval, dispatchers, *utilities])
        axes.imshow(colours, aspect="auto")
        axes.set_xticks(range(len(DISPATCHERS)), DISPATCHERS)
        axes.set_yticks(range(len(INTERVALS)), INTERVALS)
        axes.set(
            xlabel="dispatchers",
            ylabel="interval between reports",
            title=f"{name}, n = {SYSTEMS[name]}",
        )
    save(figure, "winners")
    agents = ("JLMU", "`power-of-2`", "`forecast`", "`deal`", "tuned")
    print_table(("scenario", "report interval", "dispatchers", *agents), table)
    widest = max(
        row["ci95"]
        for s in SYSTEMS
        for t in INTERVALS
        for d in DISPATCHERS
        for row in measured(s, t, d).values()
    )
    print(f"widest half-width: {widest:.4f}")


if __name__ == "__main__":
    against_messages()
    winners()
    print({agent: row["utility"] for agent, row in measured("tiers", 5, 4).items()})
    ppo()
