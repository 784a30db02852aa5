"""The methods. From its state each names its next step, and from that step's summary its next state."""
