from ._learning.api import load_model as load_model
from ._learning.api import resume as resume
from ._learning.api import train as train
from ._reports.reproduce import reproduce as reproduce
from ._sweeps.sweep import sweep as sweep
