from ._plumbing.agent import Agent as Agent
from ._plumbing.names import NAMES as NAMES
from ._plumbing.registry import make as make
from ._plumbing.team import Team as Team
