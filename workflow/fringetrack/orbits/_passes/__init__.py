"""One pass as measurements with a noise model, and the terms that predict them."""
