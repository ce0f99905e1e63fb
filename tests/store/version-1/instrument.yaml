# format_version: 1
instrument:
  site: {latitude_deg: 55.652, longitude_deg: 43.63, height_m: 100.0}
  frequency_mhz: 152.0
  bandwidth_mhz: 2.0
  dish_diameter_m: 14.0
  integration: {kind: rc, seconds: 1.0}
  timing_sigma_s: 0.05
  clock_offset_s: 0.0
  baselines:
    ew:
      enu_m: [-60.4047, -2.8257, -0.1462]
      instrumental_phase_deg: -69.424
      instrumental_phase_sigma_deg: 241.1
      gain_ratio: 1.0555
      quadrature_error_deg: 4.7956
