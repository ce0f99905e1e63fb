"""What the receiver adds: its filter, attenuator, zero levels and unequal channels."""
