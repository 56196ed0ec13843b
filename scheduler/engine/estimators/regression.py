"""One online logistic regression, which estimates a success probability from a channel measurement.

    deviation = scaled − source_mean − type_offset
    features = (1, log_odds, deviation, source_mean, type_offset)
    prediction = logistic(weights · features)

`log_odds` is that of the link's long-run success probability. The other inputs are the measurement itself, its source's
mean, and the offset from that mean of its *channel type*, a set of equal channels. scale.py has standardized them, so
their unit is the median absolute deviation of the cell's measurements. Giving each its own weight lets the model ignore
a bias in the measurements of a source or of a type.

Each outcome, 1 for a delivery and 0 for a failure, updates the weights by one step of an extended Kalman filter. Before
that it tests the model, by the Brier score with and without the deviation's term:

    gain = (outcome − baseline)² − (outcome − prediction)²,   baseline = the prediction without that term

The model is *useful* while its summed gain is significant. Only a useful model's predictions are used for scheduling. A
CUSUM test on the gain clears that sum as soon as the measurements lose their meaning.

`weights` is (FEATURES,), and their `covariance` is (FEATURES, FEATURES). `model` is a MODEL record of state/quality.py,
which holds the sums for the test.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import MEMORY
from scheduler.engine.state.quality import FEATURES, PRIOR_VARIANCES
from scheduler.jit.kernel import Floats, inlined, stage

Vector = tuple[float, ...]  # It has FEATURES entries. A kernel can make a tuple, but cannot allocate an array.

# The position of the deviation among the features.
_DEVIATION = 2
# With c = 2p − 1, the form 2c / (1 − this × c²) is within 0.12 of the log-odds for p from 0.05 to 0.95.
_LOG_ODDS_CURVATURE = 0.45
# The coefficients of x, x² and x³ in the series of exp(x / 4). The last is raised from 1/384 for the missing terms.
_EXP_SERIES = (0.25, 0.03125, 0.003)
# The least predicted probability. It is above 0 because a score of 0 would forbid the grant.
_MIN_PREDICTION = 0.003
# The least variance of an outcome, so that even confident predictions shrink the covariance.
_MIN_OUTCOME_VARIANCE = 0.003
# The filter's process noise: the variance that a weight gains with each outcome. It is tuned: more would follow a
# change in the measurements' meaning sooner, with noisier weights.
_PROCESS_NOISE = 3e-5
# The standard deviations by which a useful model's gain is above 0. Noise is that far up about one time in 150.
_USEFUL_DEVIATIONS = 2.5
# The gain, in squared error, that a useful model needs beyond that, so that a few lucky outcomes are not enough.
_MIN_USEFUL_GAIN = 1.0
# The threshold of the CUSUM test, in squared error: some ten confident mistakes. At half of this, false alarms cost 8%
# more age under fast fading.
_LOSS_THRESHOLD = 4.0


@inlined
def features_of(success: float, scaled: float, source_mean: float, type_offset: float) -> Vector:
    """A model's inputs, for a scaled measurement on a link with the long-run probability `success`.

    Predicting a grant's success and learning from its outcome both build their inputs here, so that they agree.
    """
    centred = 2.0 * success - 1.0
    # This approximation needs no logarithm, and is finite at probabilities of 0 and 1.
    log_odds = 2.0 * centred / (1.0 - _LOG_ODDS_CURVATURE * centred * centred)
    deviation = scaled - source_mean - type_offset
    return 1.0, log_odds, np.float64(deviation), np.float64(source_mean), np.float64(type_offset)


@inlined
def prediction_of(weights: Floats | Vector, features: Vector) -> float:
    """The success probability that a model with these weights predicts.

    It replaces the link's long-run probability where a source's measurements have proved useful.
    """
    return _logistic(_dot(weights, features))


@inlined
def _dot(left: Floats | Vector, right: Vector) -> float:
    """The dot product of FEATURES entries, written out so that the callers' loops are vectorized."""
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2] + left[3] * right[3] + left[4] * right[4]


@inlined
def _logistic(log_odds: float) -> float:
    """1 / (1 + exp(−log_odds)) to within 0.001, but at least _MIN_PREDICTION. It is much faster than an exponential."""
    size = abs(log_odds)
    fourth_root = 1.0 + size * (_EXP_SERIES[0] + size * (_EXP_SERIES[1] + size * _EXP_SERIES[2]))
    square_root = fourth_root * fourth_root
    exponential = square_root * square_root
    # The logistic function is symmetric about one half.
    probability = 0.5 + math.copysign(0.5 - 1.0 / (1.0 + exponential), log_odds)
    return probability if probability > _MIN_PREDICTION else _MIN_PREDICTION


@stage
def update_model(model: np.void, weights: Floats, covariance: Floats, features: Vector, delivered: bool) -> bool:
    """Test the model on one more outcome, and then fit it to that outcome. Returns whether the model is useful.

    The test comes first, so that it measures predictions of outcomes that the model has not seen.
    """
    outcome = 1.0 if delivered else 0.0
    predicted_log_odds = _dot(weights, features)
    prediction = _logistic(predicted_log_odds)
    baseline = _logistic(predicted_log_odds - weights[_DEVIATION] * features[_DEVIATION])
    _update_gain(model, outcome, prediction, baseline)
    _update_weights(weights, covariance, features, outcome, prediction)
    return bool(model["gain"] > _USEFUL_DEVIATIONS * math.sqrt(model["gain_variance"]) + _MIN_USEFUL_GAIN)


@inlined
def _update_gain(model: np.void, outcome: float, prediction: float, baseline: float) -> None:
    """Add to the model's sums how much less squared error `prediction` has than `baseline`, and run the CUSUM test.

    The sums fade over MEMORY outcomes. `gain` and `gain_variance` decide whether the model is useful. `error` is the
    baseline's, and serves only to show operators what share of it the measurements remove.
    """
    baseline_error = (outcome - baseline) ** 2
    gain = baseline_error - (outcome - prediction) ** 2
    kept = 1.0 - 1.0 / MEMORY
    model["error"] = kept * model["error"] + baseline_error
    model["gain"] = kept * model["gain"] + gain
    model["gain_variance"] = kept * kept * model["gain_variance"] + gain * gain
    # The CUSUM statistic grows while the measurements make predictions worse. At an alarm all sums are cleared, so the
    # model stops being useful until it has shown a gain anew.
    model["loss_cusum"] = max(model["loss_cusum"] - gain, 0.0)
    if model["loss_cusum"] > _LOSS_THRESHOLD:
        model["error"] = 0.0
        model["gain"] = 0.0
        model["gain_variance"] = 0.0
        model["loss_cusum"] = 0.0


@inlined
def _update_weights(weights: Floats, covariance: Floats, features: Vector, outcome: float, prediction: float) -> None:
    """Take one step of the extended Kalman filter for logistic regression, in place.

    With direction = covariance · features, the Kalman gain is step × direction.
    """
    direction = (
        _dot(covariance[0], features),
        _dot(covariance[1], features),
        _dot(covariance[2], features),
        _dot(covariance[3], features),
        _dot(covariance[4], features),
    )
    outcome_variance = max(prediction * (1.0 - prediction), _MIN_OUTCOME_VARIANCE)
    step = 1.0 / (1.0 + outcome_variance * _dot(direction, features))
    for i in range(FEATURES):
        weights[i] += step * direction[i] * (outcome - prediction)
        for j in range(FEATURES):
            covariance[i, j] -= direction[i] * direction[j] * (step * outcome_variance)
        # Noise is added only below PRIOR_VARIANCES, the variances with which the weights start. Otherwise the variance
        # of a weight whose feature never varies would grow without bound.
        if covariance[i, i] < PRIOR_VARIANCES[i]:
            covariance[i, i] += _PROCESS_NOISE
