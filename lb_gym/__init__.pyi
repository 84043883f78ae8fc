from . import agents as agents
from . import train as train
from ._checks import InputError as InputError
from ._envs.single import UtilityLBEnv as UtilityLBEnv
from ._envs.vector import UtilityLBVectorEnv as UtilityLBVectorEnv
from ._evaluation.recording import record_trajectory as record_trajectory
from ._evaluation.results import Evaluation as Evaluation
from ._evaluation.results import Result as Result
from ._evaluation.scoring import score as score
from ._evaluation.suite import evaluate as evaluate
from ._model.scenarios import SCENARIOS as SCENARIOS
from ._model.scenarios import make_system as make_system
from ._model.system import PoolClass as PoolClass
from ._model.system import System as System
from ._model.trace import Trace as Trace
from ._model.trace_loading import example_trace as example_trace
from ._model.trace_loading import read_trace as read_trace
from ._model.trajectory import Trajectory as Trajectory
from ._tasks import TASKS as TASKS
from ._theory.bounds import finite_bound as finite_bound
from ._theory.bounds import fluid_bound as fluid_bound
from ._theory.bounds import optimal_assignment as optimal_assignment
from ._theory.fluid import fluid_trajectory as fluid_trajectory
from ._theory.solver import Solution as Solution
from ._theory.solver import solve as solve
from ._theory.solver import tight_bound as tight_bound

__version__: str
