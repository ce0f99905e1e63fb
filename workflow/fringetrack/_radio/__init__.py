"""From sampled voltages to cross spectra, and from cross spectra to emitters with their own phases and frequencies."""
