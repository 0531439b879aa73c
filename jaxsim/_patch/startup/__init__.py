"""What `python -m jaxsim` runs at the start of each process."""
