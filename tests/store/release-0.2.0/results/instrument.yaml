# format_version: 1
instrument:
  site: {latitude_deg: 55.652, longitude_deg: 43.63, height_m: 100.0}
  frequency_mhz: 137.5
  timing_sigma_s: 0.05
  clock_offset_s: 0.0
  baselines:
    a-b:
      enu_m: [21.2928, 2.3967, 0.0656]
      instrumental_phase_deg: -127.26
      instrumental_phase_sigma_deg: 29.748
  antennas:
    a:
      enu_m: [0.0, 0.0, 0.0]
    b:
      enu_m: [21.3, 2.4, 0.1]
