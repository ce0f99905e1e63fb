# Each fault replaces `right` with `wrong` in one file of the package. One of `tests` must then fail.
catalogue track's errors a tenth:
  file: orbits/_naming/identifier.py
  tests: orbits/test_error_bars.py
  right: "covariance[np.ix_(columns, columns)][None],\n                timing_sigma_s,"
  wrong: "covariance[np.ix_(columns, columns)][None] / 100,\n                timing_sigma_s / 10,"
catalogue track's covariance alone a hundredth:
  file: orbits/_naming/identifier.py
  tests: orbits/test_error_bars.py
  right: columns)][None],
  wrong: columns)][None] / 100,
no determinant in the evidence:
  file: _model/fitting.py
  tests: model
  right: cost + log_determinant(information)
  wrong: cost
element errors that do not grow:
  file: orbits/_naming/matching.py
  tests: orbits/test_error_bars.py
  right: = objects.age_days(unix_s),
  wrong: = 0 * objects.age_days(unix_s),
smearing doubled:
  file: reduction/_receiver/samples.py
  tests: model
  right: exponent_per_s * width_s
  wrong: 2 * exponent_per_s * width_s
smearing of an RC filter doubled:
  file: reduction/_scene/pass_phase.py
  tests: reduction/test_phase.py
  right: samples, exponent_per_s)
  wrong: samples, 2 * exponent_per_s)
calibrator's clock derivative flipped:
  file: _model/trajectories.py
  tests: model
  right: velocity = -cross(self.spin_rad_s, direction)
  wrong: velocity = cross(self.spin_rad_s, direction)
amplitude's sign flips a configured phase:
  file: reduction/_receiver/fit.py
  tests: reduction/test_channels.py
  right: ' and self.prior.phase_rad is None:'
  wrong: ':'
configured constants averaged in:
  file: calibration/baseline.py
  tests: calibration
  right: ' and one.origin in _MEASURED'
  wrong: ''
a phase given at another frequency:
  file: formats/_export/calibration_file.py
  tests: calibration
  right: '- 1) < SAME_WAVELENGTH'
  wrong: '- 1) < 1'
mean elements that need not arrive:
  file: orbits/catalog.py
  tests: orbits/test_error_bars.py
  right: _REACHED_KM = 0.005
  wrong: _REACHED_KM = 1e9
Kepler's equation stopped early:
  file: _model/kepler.py
  tests: model
  right: SOLVED_RAD = 1e-11
  wrong: SOLVED_RAD = 1e-3
no allowance for a wandering phase:
  file: calibration/_survey/drift.py
  tests: calibration
  right: 'drifts = (size * '
  wrong: 'drifts = (0 * size * '
light time backwards:
  file: _model/terms.py
  tests: model
  right: return -length(
  wrong: return length(
Doppler shift backwards:
  file: _model/terms.py
  tests: model
  right: (1 - seen.range_rate
  wrong: (1 + seen.range_rate
carrier backwards:
  file: _model/terms.py
  tests: model
  right: return 1 + values
  wrong: return 1 - values
carrier never free:
  file: orbits/_passes/model.py
  tests: orbits/test_error_bars.py
  right: anywhere = max(setup.carrier_sigma or 0.0, HELD)
  wrong: anywhere = HELD
ionosphere that does not scale with the wavelength:
  file: _model/terms.py
  tests: model
  right: _PER_M * wavelength_m
  wrong: _PER_M * 2.0
power falling as the range:
  file: _model/terms.py
  tests: model
  right: 2 * log_range[:, [self.reference]] - 2 * log_range
  wrong: log_range[:, [self.reference]] - log_range
beam too wide:
  file: _model/terms.py
  tests: model
  right: np.sin(fwhm_rad / 2)
  wrong: np.sin(fwhm_rad / 1.8)
stated taper read as power:
  file: settings.py
  tests: model
  right: edge_taper_db) / 20
  wrong: edge_taper_db) / 10
a wrong derivative of the cosine:
  file: _model/dual.py
  tests: model
  right: -np.sin(a),
  wrong: np.sin(a),
Earth turning backwards under an orbit:
  file: _model/trajectories.py
  tests: orbits/test_model.py
  right: None], -EARTH_RATE_RAD_S
  wrong: None], EARTH_RATE_RAD_S
no prior width in the evidence:
  file: _model/fitting.py
  tests: model
  right: ' - np.log(sigma).sum(-1)'
  wrong: ''
mixture's tails ignored:
  file: orbits/_passes/model.py
  tests: model
  right: if broad > OUTSIDE and
  wrong: if broad > 1 and
orbit's errors a third:
  file: orbits/solutions.py
  tests: orbits/test_solutions.py
  right: jacobian, on_orbit, setup
  wrong: jacobian, on_orbit / 9, setup
orbit's errors five times:
  file: orbits/solutions.py
  tests: orbits/test_solutions.py
  right: jacobian, on_orbit, setup
  wrong: jacobian, on_orbit * 25, setup
orbit's probabilities too sharp:
  file: orbits/_solving/minima.py
  tests: orbits/test_solutions.py
  right: (fits.log_evidence.max() - fits.log_evidence) / TAIL
  wrong: 5 * (fits.log_evidence.max() - fits.log_evidence) / TAIL
ellipse turned:
  file: sky/frames.py
  tests: orbits/test_solutions.py
  right: np.arctan2(2 * ne,
  wrong: np.arctan2(-2 * ne,
no unlisted object:
  file: orbits/identification.py
  tests: orbits/test_identification.py
  right: np.log(settings.unlisted_share))
  wrong: np.log(settings.unlisted_share) - 50)
late for early:
  file: orbits/_naming/identifier.py
  tests: orbits/test_identification.py
  right: late_s=-values
  wrong: late_s=values
search's noise a quarter:
  file: reduction/_search/spectrogram.py
  tests: reduction/test_rough_sky.py
  right: each = 2 * ratio
  wrong: each = 8 * ratio
single output without its mirror image:
  file: reduction/_scene/field.py
  tests: reduction/test_rough_sky.py
  right: product([False, True]
  wrong: product([False]
crowds never parted:
  file: reduction/_search/pass_bank.py
  tests: reduction/test_rough_sky.py
  right: LONGEST_RAD = 150.0
  wrong: LONGEST_RAD = 0.0
correlator conjugating the wrong antenna:
  file: _radio/correlator.py
  tests: formats/test_samples.py
  right: cross += products.sum(1)
  wrong: cross += products.sum(1).conj()
clock's prior given as its measurement:
  file: calibration/baseline.py
  tests: calibration
  right: fit = survey.solve(free_root)
  wrong: fit = survey.solve()

a node that precesses the wrong way:
  file: orbits/_linking/search.py
  tests: orbits/test_linking.py
  right: return -scale * np.cos(inclination),
  wrong: return scale * np.cos(inclination),
a sibling taken for a manoeuvre:
  file: orbits/_linking/legs.py
  tests: orbits/test_linking.py
  right: if chi2[k] < MANOEUVRE_SIGMA**2 and one_plane else
  wrong: if one_plane else
passes that vote as if independent:
  file: orbits/_linking/objects.py
  tests: orbits/test_linking.py
  right: 1 / (1 + np.sqrt(len(passes)))
  wrong: "1.0"
a KrakenSDR stamp taken for the frame's start:
  file: formats/_radio/headers.py
  tests: formats/test_recorders.py
  right: stamp_ms / 1000 - count / rate_hz
  wrong: stamp_ms / 1000
a lag undone the wrong way:
  file: _radio/faults.py
  tests: formats/test_recorders.py
  right: np.exp(2j * np.pi * lags
  wrong: np.exp(-2j * np.pi * lags
a clipped value is no bound:
  file: reduction/_scene/stretch.py
  tests: reduction/test_stretch.py
  right: table[0] <= 0
  wrong: 0 <= 0
the amplitude alone may split a satellite:
  file: reduction/_scene/trial.py
  tests: reduction/test_stretch.py
  right: return min(log_odds, by_phase, most)
  wrong: return max(log_odds, by_phase, most)
quadrature error with the wrong sign in the scene:
  file: reduction/_scene/stretch.py
  tests: reduction/test_stretch.py
  right: + 1j * free["quadrature_rad"]
  wrong: '- 1j * free["quadrature_rad"]'
no interferer swells:
  file: reduction/_scene/moves.py
  tests: reduction/test_stretch.py
  right: (not swelling.moving.any())
  wrong: '0'
a gain step's size left in:
  file: reduction/_receiver/steps.py
  tests: reduction/test_scene.py
  right: 10 * np.log10(abs(ratio))
  wrong: 20 * np.log10(abs(ratio))
no start in the side lobes:
  file: reduction/_scene/moves.py
  tests: reduction/test_stretch.py
  right: self._best(starts[1:], 2)
  wrong: '[]'
a faint pass need not be heard:
  file: orbits/_solving/fit.py
  tests: orbits/test_solutions.py
  right: '[_as_loud(measured.amplitude)]'
  wrong: '[]'
an attenuator's gain left at its guess:
  file: reduction/_receiver/attenuation.py
  tests: reduction/test_source.py
  right: + reading.values["log_attenuation"].item()
  wrong: + 0
no search for a key's period:
  file: reduction/_scene/judging.py
  tests: reduction/test_stretch.py
  right: if alone.keyed and not stretch.single_output
  wrong: if False
an echo that begins before its flare:
  file: reduction/_scene/interferers.py
  tests: reduction/test_stretch.py
  right: (x >= -0.5) * np.exp(
  wrong: (x >= -1.5) * np.exp(
a poor beam's phase is left to the formula:
  file: reduction/_scene/hearing.py
  tests: reduction/test_stretch.py
  right: guide_rad + np.unwrap(np.angle(away))
  wrong: guide_rad + 0 * np.angle(away)
a valley may outrun the beam:
  file: orbits/_solving/minima.py
  tests: orbits/test_solutions.py
  right: min(sigma_rad[k], self.longest_rad)
  wrong: sigma_rad[k]
a busy sky says nothing of the zero levels:
  file: reduction/_receiver/fit.py
  tests: reduction/test_source.py
  right: ', *self._busy_rows()'
  wrong: ''
nothing is picked up after the attenuator:
  file: reduction/_scene/likelihood.py
  tests: reduction/test_stretch.py
  right: if np.any(rows.magnified != 1)
  wrong: if False
hiss may swallow a blend:
  file: reduction/_scene/judging.py
  tests: reduction/test_stretch.py
  right: self._doubt_hiss()
  wrong: pass
