"""Cross-checks, sensitivities, curves, books and plots."""
