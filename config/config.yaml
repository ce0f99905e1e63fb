# The instrument of NIRFI preprint 454, used when an archive has no config.yaml of its own.
# `fringetrack init` copies this file for you to edit. docs/configuration.md lists every key.

instrument:
  site: {latitude_deg: 55.652, longitude_deg: 43.63, height_m: 100}  # longitude is positive to the east
  frequency_mhz: 152
  bandwidth_mhz: 2       # optional
  dish_diameter_m: 14    # optional; with neither this nor beam_fwhm_deg, the beam is taken as flat
  # beam_fwhm_deg: 9.3   # optional, wins over the diameter
  integration: {kind: rc, seconds: 1}  # rc: stamped when read; boxcar: stamped at the middle
  timing_sigma_s: 0.05   # how well the clock is known
  baselines:
    # East, north, up. The phase grows as a source nears the direction in which this vector points.
    # With several baselines, the columns are sin_<name> and cos_<name>.
    ew: {enu_m: [-60.01, -2.55, 1.68]}

# Defaults for every recording. Its `# key: value` header lines and its sidecar <stem>.yaml override them.
session:
  # source: Cas A
  # timezone: Europe/Moscow
  # pointing: {az_deg: 0, el_deg: 90}   # for a drift scan; leave out when the dishes track the source

# What changed in the instrument, and when. Only later sessions are affected.
# changes: [{since: 2026-05-01, instrument: {clock_offset_s: -18}}]

# The orbits to search. Navigation satellites: [15000, 30000] and 0.2. Geostationary ones: [35000, 36500].
targets: {height_km: [300, 2500], max_eccentricity: 0.03}

# A TLE or OMM file, or a folder of them, relative to this file.
catalog: {path: null, max_age_days: 14}
