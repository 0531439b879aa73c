"""Running a kernel: the primitive and its rules, the schedules, retries and devices."""
