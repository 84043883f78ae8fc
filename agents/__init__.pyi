from ._interface.agent import Agent as Agent
from ._interface.names import NAMES as NAMES
from ._interface.registry import make as make
from ._interface.team import Team as Team
