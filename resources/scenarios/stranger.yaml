# `fringetrack demo --stranger`: a made-up satellite that no catalogue lists crosses the beam on several days.
instrument:
  site: {latitude_deg: 55.652, longitude_deg: 43.63, height_m: 100}
  frequency_mhz: 152
  bandwidth_mhz: 2
  dish_diameter_m: 10
  integration: {kind: rc, seconds: 1}
  baselines:
    ew: {enu_m: [-60.01, -2.55, 1.68]}
    ns: {enu_m: [2.4, 52.0, 0.6]}

recordings:
  stranger:
    start: 1997-04-21T05:00:00Z
    duration_s: 1200
    seed: 3
    session: {source: Cas A}
    passes:
      - {at_s: 600, height_km: 1150, heading_deg: 80, miss_deg: 1, strength: 100}

returns: {stranger: 5}
