"""Models: dynamics, rates, taxes, bankruptcy costs, recovery and the price of risk."""
