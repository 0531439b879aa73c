"""What turns the formulas of a family into a distribution."""
