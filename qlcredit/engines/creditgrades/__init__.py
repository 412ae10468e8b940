"""The engines of the CreditGrades model."""
