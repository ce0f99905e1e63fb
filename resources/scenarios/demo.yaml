# The demo: simulated recordings on the preprint's instrument, with a second baseline that one of them uses.
# `fringetrack simulate` takes any file like this one. All the satellites are made up.
instrument:
  site: {latitude_deg: 55.652, longitude_deg: 43.63, height_m: 100}
  frequency_mhz: 152
  bandwidth_mhz: 2
  dish_diameter_m: 14
  integration: {kind: rc, seconds: 1}
  baselines:
    ew: {enu_m: [-60.01, -2.55, 1.68]}
    ns: {enu_m: [2.4, 52.0, 0.6]}

other_objects: 300

recordings:
  # Like the preprint's first figure: across the fringes, low in the north-east, with 20 dB switched in.
  cas-a-side-lobes:
    start: 1997-04-19T22:00:00Z
    duration_s: 1200
    seed: 1
    baselines: [ew]
    session: {source: Cas A}
    passes:
      - {at_s: 505, height_km: 1000, heading_deg: 150, miss_deg: 1, strength: 150, norad_id: 290001, name: DEMO-1, late_s: 0.3}

  # Like its sixth: along the fringes, with an impulse. This one is not in the catalogue.
  cyg-a-along-fringes:
    start: 1997-04-20T03:05:00Z
    duration_s: 1200
    seed: 2
    baselines: [ew]
    session: {source: Cyg A}
    passes:
      - {at_s: 490, height_km: 1000, heading_deg: 3, miss_deg: 0.6, strength: 14}
    impulses_s: [840]

  two-baselines:
    start: 1997-04-21T05:00:00Z
    duration_s: 1200
    seed: 3
    session: {source: Cas A}
    passes:
      - {at_s: 600, height_km: 850, heading_deg: 155, miss_deg: 3, strength: 200, norad_id: 290002, name: DEMO-2, late_s: -0.2, across_km: 0.4}

  quiet:
    start: 1997-04-21T23:50:00Z
    duration_s: 1200
    seed: 4
    baselines: [ew]
    session: {source: Cyg A}


# Five minutes of three turnstiles on a coherent SDR, with a beacon passing high overhead.
sampled:
  sdr/three-turnstiles:
    instrument:
      site: {latitude_deg: 55.652, longitude_deg: 43.63, height_m: 100}
      frequency_mhz: 137.5
      antennas: {a: {enu_m: [0, 0, 0]}, b: {enu_m: [21.3, 2.4, 0.1]}, c: {enu_m: [-1.5, 16.2, 0.3]}}
    start: 1997-04-21T20:30:00Z
    duration_s: 300
    rate_hz: 12000
    seed: 5
    passes:
      - {at_s: 150, height_km: 620, heading_deg: 335, miss_deg: 22, strength: 0.05, carrier_offset_mhz: -0.0006, norad_id: 290003, name: DEMO-3}
