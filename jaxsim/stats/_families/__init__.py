"""The families, a file for each. `_core/formulas.py` says what one declares."""
