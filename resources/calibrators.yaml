# Built-in calibrators. Positions are ICRS; the Sun and the Moon are computed for each date.
# Names are matched without regard to case, spaces, hyphens or underscores.
Cas A:
  ra_deg: 350.866
  dec_deg: 58.8117
  aliases: [Cassiopeia A, Cassiopeia, Cas, 3C 461, Кассиопея А, Кассиопея, Кас А]
Cyg A:
  ra_deg: 299.86815
  dec_deg: 40.73392
  aliases: [Cygnus A, Cygnus, Cyg, 3C 405, Лебедь А, Лебедь, Леб А]
Tau A:
  ra_deg: 83.63308
  dec_deg: 22.0145
  aliases: [Taurus A, Taurus, Tau, 3C 144, Crab, Crab Nebula, M1, Телец А, Телец, Краб, Крабовидная туманность]
Vir A:
  ra_deg: 187.70593
  dec_deg: 12.39112
  aliases: [Virgo A, Virgo, Vir, 3C 274, M87, Дева А, Дева]
Sun:
  aliases: [The Sun, Sol, Солнце]
Moon:
  aliases: [The Moon, Luna, Луна]
