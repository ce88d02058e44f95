"""From logs to a tuned Kalman filter: the baseline, the smoother and the varying gain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.kalman import likelihood, parameters, references
from qnnobs.trainer.kalman.cold_starts import ColdStarts, Outcome
from qnnobs.trainer.kalman.initial_state import restarted, started
from qnnobs.trainer.kalman.lasting_errors import against_lasting_errors
from qnnobs.trainer.kalman.outliers import find_outliers
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.kalman.recovery import periods_with_unseen_turns
from qnnobs.trainer.kalman.steady import search as steady_state
from qnnobs.trainer.kalman.tuning import Tuning, affordable, untuned
from qnnobs.trainer.replay import dataset, filters
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, Smoothed
from qnnobs.trainer.replay.gains import Candidate

_CLEANINGS = 4  # large outliers hide smaller ones
_MOST_RETUNED = 12  # states. The cost of a search grows as their fourth power
_SLIGHT = 0.01  # of a misfit
_GAPPY = 0.1  # the share of an output's readings that are missing


@dataclass(frozen=True, eq=False)
class TunedFilter:
    tuning: Tuning  # on all the rows, without the outliers
    steady: Candidate | None  # its gain, where that settles and was tuned as such
    outliers: Mask  # (N, p)
    parameters: dict[str, Parameter]
    cold_starts: Outcome | None = None  # of a gain that was tuned to vary
    parameter_effect: Array | float = 0.0  # (n,), how far their uncertainty moves the estimates

    @property
    def estimator(self) -> Estimator:
        return self.steady or self.tuning.filter

    @cached_property
    def smoothed(self) -> Smoothed:
        return filters.smoothed(self.tuning.filter, self.tuning.data.signals)


def is_time_invariant(model: Model, data: Dataset) -> bool:
    """Whether a Kalman filter's gain would settle: a linear model, all seen, and seldom a gap."""
    gappy = np.isnan(data.signals.y).mean(axis=0).max() > _GAPPY
    return not (is_nonlinear(model) or gappy or observability(model.A, model.C)[1])


def without_outliers(model: Model, data: Dataset) -> tuple[Dataset, Mask, Estimator]:
    """The data less its outliers; those (N, p); and the quickly tuned filter that showed them."""
    data = replace(data, state_periods=periods_with_unseen_turns(model))
    outliers = np.zeros(data.signals.y.shape, bool)
    for _ in range(_CLEANINGS):
        quick: Estimator
        if is_time_invariant(model, data):
            data, kalman = steady_state.quickly_tuned(model, data)
            quick = kalman.steady
        else:
            rough = likelihood.roughly_tuned(model, affordable(model, data))
            data, quick = started(model, data, rough.prior), rough.filter
        if not (found := find_outliers(quick, data.signals)).any():
            break
        data, outliers = dataset.without(data, found), outliers | found
    return data, outliers, quick


def tuned_filter(model: Model, data: Dataset, outliers: Mask, horizon: int | None) -> TunedFilter:
    """Fit the parameters and the noise.

    Where the gain would settle, the noise is tuned on that steady gain, which is quicker by far.
    """
    settles = is_time_invariant(model, data) and not model.noise
    found: dict[str, Parameter] = {}
    effect: Array | float = 0.0
    if (model.equations and model.parameters) or not settles:
        tuned = _with_varying_gain(model, data, outliers, horizon)
        if not settles:
            return tuned
        model, data = tuned.tuning.model, replace(tuned.tuning.data, memory=0)
        outliers, found, effect = tuned.outliers, tuned.parameters, tuned.parameter_effect
    data, kalman = steady_state.tuned(model, data, horizon)
    tuning = untuned(model, data, kalman.variances).restarted().calibrated()
    tuning = replace(tuning, data=restarted(model, data, tuning.scales, kalman.steady))
    return TunedFilter(tuning, kalman.steady, outliers, found, None, effect)


def for_varying_gain(tuned: TunedFilter, horizon: int | None) -> TunedFilter:
    """A steady gain's noise is raised for its cold starts, which a varying gain has no need of.

    So it is tuned again, unless the model is plainly wrong: free variances would bend the states.
    """
    model, data = tuned.tuning.model, tuned.tuning.data
    if not tuned.steady or model.n > _MOST_RETUNED:
        return tuned
    again = _with_varying_gain(model.linearised(), data, tuned.outliers, horizon)
    wrong = steady_state.misfit(again.tuning.filter, again.tuning.data) > _SLIGHT
    return tuned if wrong and not data.referenced.any() else again


def _with_varying_gain(
    model: Model, data: Dataset, outliers: Mask, horizon: int | None
) -> TunedFilter:
    tuning = likelihood.likeliest(likelihood.roughly_tuned(model, affordable(model, data)))
    tuning = against_lasting_errors(tuning, horizon).still_learning()
    search: parameters.Searcher = Tuning.search
    if data.referenced.any():
        tuning, search = references.with_least_error(tuning), references.on_references
        tuning = parameters.with_vague_ones_held(tuning, search).still_learning()
    tuning = tuning.restarted()
    found, outcome = parameters.estimates(tuning, search), ColdStarts(tuning).outcome(tuning)
    effect = parameters.effect_on_states(tuning, search)
    tuning = tuning.with_space(template=outcome.applied_to(tuning.space.template))
    data = started(tuning.model, data, tuning.prior)
    # Fitted equations may show outliers that the errors of the guesses hid.
    data = dataset.without(data, more := find_outliers(tuning.filter, data.signals))
    memory = 1 / max(1 - filters.contraction(tuning.filter, data.signals), 1e-9)
    tuning = replace(tuning, data=replace(data, memory=int(memory)))
    return TunedFilter(tuning, None, outliers | more, found, outcome, effect)
