"""Markers for JLMU and SLTA that both show where the two policies coincide."""

from typing import Any

from lb_gym.train._reports.figures import agent_style

_NESTING: dict[str, dict[str, Any]] = {
    "jlmu": {"ms": 9, "mfc": "none", "mew": 1.3},
    "slta": {"ms": 4},
}


def nested_style(agent: str) -> dict[str, Any]:
    """A ring for JLMU, and for SLTA a mark that fits inside it."""
    return agent_style(agent) | _NESTING[agent] | {"ls": ""}
