# What each reference set must score. A pair is a target that is missed, and today's figure, which is held meanwhile.
one-baseline:
  sessions_reduced: ≥ 1
  passes_found: ≥ 0.98
  false_passes: ≤ 1
  instrumental_phase_error_deg: ≤ 1
  instrumental_phase_within_2_sigma: ≥ 0.85
  gain_ratio_error: ≤ 0.02
  quadrature_error_deg: ≤ 1
  fragment_cone_error_arcmin: ≤ 1
  orbit_truth_listed: ≥ 0.95
  orbit_nearest_error_deg: ≤ 0.2
  orbit_cone_error_arcmin: ≤ 0.6
  orbit_solution_count: ≤ 6
  orbit_top_right: ≥ 0.5
  orbit_top_probability_error: [≤ 0.15, ≤ 0.16]
  confidently_wrong: ≤ 1
  orbit_truth_in_95_ellipse: ≥ 0.85
  orbit_major_sigma_arcmin: ≤ 15
  identified_right: ≥ 0.95
  catalog_error_arcmin: ≤ 3
  suspected_sessions: ≤ 1
two-baselines:
  orbit_truth_listed: ≥ 0.95
  orbit_top_right: ≥ 0.85
  orbit_nearest_error_deg: ≤ 0.025
  confidently_wrong: ≤ 1
  orbit_truth_in_95_ellipse: ≥ 0.85
  identified_right: ≥ 0.95
  catalog_error_arcmin: ≤ 1.2
  suspected_sessions: ≤ 1
rough:
  passes_found: ≥ 0.92
  false_passes: ≤ 5
  identified_right: ≥ 0.88
  identified_right_in_the_worst_kind: ≥ 0.65
  orbit_truth_covered: ≥ 0.92
  orbit_area_deg2: [≤ 6, ≤ 10]
  catalog_truth_in_95_ellipse: ≥ 0.88
  carrier_catalog_truth_in_95_ellipse: ≥ 0.88
  confidently_wrong: ≤ 0
  suspected_sessions: ≤ 1
rough-crossed:
  passes_found: ≥ 0.92
  false_passes: ≤ 3
  identified_right: ≥ 0.9
  orbit_truth_listed: ≥ 0.85
  orbit_truth_covered: ≥ 0.92
  orbit_top_right: ≥ 0.6
  confidently_wrong: ≤ 0
  suspected_sessions: ≤ 1
cos-alone:
  passes_found: ≥ 0.9
  identified_right: ≥ 0.7
dipoles:
  passes_found: ≥ 0.9
  false_passes: ≤ 2
  identified_right: ≥ 0.9
  orbit_truth_listed: ≥ 0.8
  orbit_nearest_error_deg: ≤ 0.35
  confidently_wrong: ≤ 0
  calibrated_nearest_error_deg: ≤ 0.2
bmx:
  passes_found: ≥ 1
  fragment_nearest_error_deg: ≤ 0.1
  orbit_truth_listed: ≥ 0.8
  orbit_nearest_error_deg: ≤ 0.1
  confidently_wrong: ≤ 0
  identified_right: ≥ 1
  east_error_m: ≤ 0.15
  north_and_up_undetermined: ≥ 1
  findings: ≤ 0
bmx-diagonal:
  orbit_nearest_error_deg: ≤ 0.1
  identified_right: ≥ 1
  orbit_truth_in_95_ellipse: ≥ 0.8
  catalog_truth_in_95_ellipse: ≥ 0.8
  orbit_top_right: [≥ 0.6, ≥ 0.4]
  findings: ≤ 0
bmx-other-diagonal:
  identified_right: ≥ 1
  misleading: ≤ 0
albatros:
  sessions_reduced: ≥ 1
  identified_right: ≥ 0.75
  orbit_truth_covered: ≥ 0.8
  calibration_error_sigmas: ≤ 2
  checked_clock_error_s: ≤ 1
uct-sun:
  sessions_reduced: ≥ 1
  false_passes: ≤ 0
  slowness_error_percent: ≤ 0.3
  checked_slowness_error_percent: ≤ 1
survey:
  baseline_error_mm: ≤ 5
  baseline_error_sigmas: ≤ 3
as-saved:
  sessions_reduced: ≥ 1
  error_against_clean_deg: ≤ 0.01
sdr-three:
  passes_found: ≥ 1
  false_passes: ≤ 0
  identified_right: ≥ 0.9
  orbit_top_right: ≥ 0.85
  orbit_nearest_error_deg: ≤ 0.25
  carrier_error_khz: ≤ 0.3
sdr-few:
  passes_found: ≥ 1
  false_passes: ≤ 0
  identified_right: ≥ 1
  orbit_truth_listed: ≥ 1
  carrier_error_khz: ≤ 0.3
mistakes-few:
  right_at_first_rank: ≥ 3
  worst_clock_error_s: ≤ 1
  doubtful: ≥ 0.85
  unique_or_named: ≤ 0
sdr-two:
  identified_right: ≥ 0.9
  orbit_truth_covered: ≥ 0.85
  orbit_nearest_error_deg: ≤ 0.6
mistakes-one:
  right_at_first_rank: ≥ 12
  worst_clock_error_s: ≤ 1
  doubtful: ≥ 0.85
  unique_or_named: ≤ 0
mistakes-two:
  right_at_first_rank: ≥ 12
  worst_clock_error_s: ≤ 1
  doubtful: ≥ 0.85
  unique_or_named: ≤ 0

doptrack:
  passes_found: ≥ 1
  identified_right: ≥ 0.85
  misleading: ≤ 2
  objects_recovered: ≥ 1
  passes_linked: ≥ 0.9
  false_objects: ≤ 0
  next_day_error_km: ≤ 6
  next_day_within_2_sigma: ≥ 1
launch:
  passes_found: ≥ 1
waterfall:
  identified_right: ≥ 1
sdr-faults:
  sessions_reduced: ≥ 1
  identified_right: ≥ 0.85
  misleading: ≤ 0
  false_passes: ≤ 1
sdr-mistakes:
  misleading: ≤ 0
strangers-dipoles:
  objects_recovered: ≥ 0.85
  passes_linked: ≥ 0.9
  next_day_error_km: ≤ 5
  wrong_links: ≤ 1
  false_objects: ≤ 0
  next_day_within_2_sigma: ≥ 0.7
strangers-dishes:
  objects_recovered: ≥ 0.8
  passes_linked: ≥ 0.85
  next_day_error_km: [≤ 10, ≤ 10.5]
  wrong_links: ≤ 1
  false_objects: ≤ 0
  next_day_within_2_sigma: ≥ 0.7
strangers-crossed:
  objects_recovered: ≥ 0.8
  passes_linked: ≥ 0.9
  next_day_error_km: [≤ 4, ≤ 4.5]
  wrong_links: ≤ 1
  false_objects: ≤ 0
  next_day_within_2_sigma: ≥ 0.7

# Fresh draws, which no figure was developed on.
fresh-calm:
  passes_found: ≥ 0.98
  identified_right: ≥ 0.98
  false_passes: ≤ 1
  misleading: ≤ 1
fresh-rough:
  passes_found: ≥ 0.95
  false_passes: ≤ 4
  misleading: ≤ 2
  identified_right: ≥ 0.88
  identified_right_in_the_worst_kind: [≥ 0.65, ≥ 0.44]
  orbit_truth_covered: ≥ 0.92
  catalog_truth_in_95_ellipse: ≥ 0.88
  confidently_wrong: ≤ 0
fresh-dipoles:
  passes_found: ≥ 0.92
  identified_right: [≥ 0.9, ≥ 0.88]
  orbit_truth_listed: ≥ 0.8
  false_passes: ≤ 3
  misleading: ≤ 1
worn:
  passes_found: ≥ 0.88
  false_passes: ≤ 8
  identified_right: ≥ 0.78
  misleading: ≤ 3
worn-crossed:
  passes_found: ≥ 0.88
  false_passes: ≤ 4
  identified_right: ≥ 0.78
  misleading: ≤ 2
troubles:
  false_passes: [≤ 6, ≤ 7]
  identified_right: ≥ 0.9
