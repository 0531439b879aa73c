"""Reading and checking what the user passes, and marking what fails."""
