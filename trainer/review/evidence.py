"""What an evaluation was computed from, for the report to draw."""

from typing import NamedTuple

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator


class Evidence(NamedTuple):
    policy: Policy
    data: Dataset
    rows: Mask
    stages: dict[str, Estimator]
    history: dict[str, list[float]]
    rejected: Mask  # (N, p), the readings that were left out as false
    unseen: bool  # training saw nothing of these logs
    training: bool  # this is the evaluation that ends a training
