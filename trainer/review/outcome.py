"""What the stages of training decided, from which the policy and its record are assembled."""

from typing import NamedTuple

from qnnobs.runtime.model.model import Model
from qnnobs.trainer.choice.contest import Choice
from qnnobs.trainer.choice.learner import Learned
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.uncertainty.parameters import Posterior


class Outcome(NamedTuple):
    given: Model
    logs: list[Samples]
    options: Options
    tuned: Tuned
    learned: Learned | None  # if a constant gain passed
    choice: Choice
    posterior: Posterior
