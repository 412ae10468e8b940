"""The firm-value PDE: its domain, its equation, the march back in time, and the engine."""
