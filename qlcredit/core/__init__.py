"""The four abstract classes, results, errors and validators."""
