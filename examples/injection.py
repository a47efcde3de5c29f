"""Two checks that the paper lacks.

Does training with injected errors beat training without? And on fresh draws, does the rate fall
below the reported quantile as often as gamma says?
"""

import support.quiet  # noqa: F401

# isort: split
from dataclasses import asdict

import numpy as np

import keras_dufp as dufp
from keras_dufp.scores.evaluation import interval_of_mean
from support.options import parse_options
from support.study import Study
from support.tables import compare, write_table

study = Study(parse_options(__doc__))
fresh_draws = dufp.UncertaintyInjection(
    study.settings.test_draws, seed=study.settings.draw_seed + 1
)


def outages(V: np.ndarray, promised: np.ndarray, error_variance: float) -> np.ndarray:
    """For each channel, the share of fresh draws whose rate is under the promised one."""
    start = dufp.MatchedFilter(**study.link, error_variance=error_variance)
    states = (
        start(study.H[i : i + 64]) | {"beamformer": V[i : i + 64]} for i in range(0, len(V), 64)
    )
    rates = np.concatenate([fresh_draws(state, training=True)["wsr_draws"] for state in states])
    return (rates < promised[:, None]).mean(-1)


rows = []
for variance in study.error_variances:
    beamformers = {
        "With injection": study.solve(study.uidufp(4, error_variance=variance)),
        # This training never reads the error variance, so one model serves them all.
        "Without injection": study.solve(study.uidufp(4, error_variance=0.05, inject=False)),
    }
    scores = {name: study.score(V, error_variance=variance) for name, V in beamformers.items()}
    for row in compare(scores, "Without injection", error_variance=variance):
        shares = outages(beamformers[row["method"]], scores[row["method"]], variance)
        rows.append(row | {"outage": shares.mean(), "outage_interval_95": interval_of_mean(shares)})

write_table(study.out / "injection.csv", rows, asdict(study.settings))
