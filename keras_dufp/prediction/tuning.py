"""The predictor's constants.

They were chosen on 3GPP drops with generated faults, other than those of benchmarks/prediction.py.
Powers are relative to a user's mean power, and times to the usual gap between its soundings.
"""

# Doppler spectra. The grid is densest about the user's mean shift: WARP is 0 for an even grid.
SHIFTS_PER_SOUNDING, FEWEST_SHIFTS = 6, 28
WARP = 0.85
# A shift this far from the mean, in turns a gap, is half as likely at the start.
USUAL_SHIFT = 0.2
# Where a bin borrows the shape of its spectrum. The shares add up to 1.
SHARE_OF_NEIGHBOURS, SHARE_OF_DELAY, SHARE_OF_BEAM, SHARE_OF_USER = 0.6, 0.3, 0.08, 0.02
# At the start, the share of Capon's spectrum of the delay, against that of the beam.
FIRST_SHARE_OF_DELAY = 0.6
# A delay's or a beam's sample covariance is loaded with these shares of the user's and the noise's.
CAPON_LOADING, CAPON_NOISE = 0.02, 0.3
# A bin that is lost in the noise is not known to be empty: this share of its power is signal.
LEAST_SIGNAL_SHARE = 0.1
# For each gap and the root of the antennas, the log-likelihood that spectra win on a static user.
FIT_BY_CHANCE = 0.85
# These keep the fit finite on noiseless and on empty channels.
LEAST_NOISE, LEAST_POWER = 1e-8, 1e-16

# Uneven soundings try units of time that lie this factor apart, and over at most so many steps.
# They may be this share of a step beyond the shortest and the longest gap.
UNIT_STEP, MOST_UNITS, UNIT_SLACK = 2.0, 16, 0.25
# The moment to predict lies at most so many units ahead.
MOST_UNITS_AHEAD = 5.0
# For each gap, the log-likelihood that a unit one step shorter wins by following the noise.
UNIT_BY_CHANCE = 1.5
# The mean shift counts in full if the gaps that show it add up to this.
GAPS_FOR_MEAN_SHIFT = 0.5

# Noise. A sounding has more than the others if its floor is this many standard errors higher.
NOISE_TOLERANCE = 3.0
# It is compared with a run of its neighbours: so many for each of its entries, and at least these.
SOUNDINGS_PER_ENTRY, SHORTEST_RUN = 0.625, 3.0
# With fewer entries in a sounding, neither such runs nor a search for the unit of time pay.
FEWEST_ENTRIES = 4
# The noise of all soundings counts for each as much as this many entries of its own.
NOISE_PRIOR = 30.0
# A sounding with a larger share of noise is no reference for the offsets of the others.
MOST_NOISE_OF_REFERENCE = 0.6

# Offsets are found on the strongest beams: enough for this many bins, and no fewer than this.
BINS_FOR_OFFSETS, FEWEST_BEAMS = 96, 4
# They are removed if the log-likelihood gains more than this, for each sounding and each entry.
EVIDENCE_PER_SOUNDING, EVIDENCE_PER_ENTRY = 6.0, 0.02
# Timing is searched on a grid this much finer than the bins of delay.
DELAY_OVERSAMPLING = 16
# For each bin, the damping of the step that corrects the offsets.
RIDGE = 0.02

# A band is interference if it has this multiple of the median band's power, also with all beams
# weighted alike, and then lies this many of the bands' robust standard deviations away.
OUTLIER_RATIO, OUTLIER_DEVIATIONS = 3.0, 4.0

# A sounding that covers this share of a user's bands counts as whole, and its holes are filled in.
WHOLE_SHARE = 0.8
FILLING_ROUNDS, FILLING_STEPS = 3, 4

# The error covariance. Beams' errors correlate at most so much, and half that with so many bands.
MOST_CORRELATION, BANDS_FOR_HALF_OF_IT = 0.4, 4
# The isotropic margin with one band, as a share of the error.
MARGIN = 0.75
# The weights of the errors from aliases, from holes in the newest sounding and from jitter.
ALIAS_ERROR, HOLE_ERROR, JITTER_ERROR = 2.0, 0.5, 1.25
# The weight of the soundings' mean in the forecast, for each share of the change that is jitter.
JITTER_PULL = 1.5
# With change in so many bins, the fit is half trusted to tell jitter from motion.
BINS_TO_TRUST = 16.0

# One sounding shows no motion and no noise, so this rate of ageing and this noise are assumed.
ASSUMED_AGEING, ASSUMED_NOISE = 0.25, 0.003
# For each share of its power that has changed: the amplitude that it loses, its error along its own
# paths, and an isotropic error.
FADING, AGEING_ALONG_PATHS, AGEING_MARGIN = 0.6, 1.5, 0.75
