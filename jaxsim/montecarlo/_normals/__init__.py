"""A run of a simulation as a function of standard normals. docs/fewer-runs.md has the mathematics.

1. `quantiles` completes the inverses of the samplers, each of which makes a draw from normals.
2. `coordinates` finds the draws of a traced run that have one, and runs it at chosen normals.
3. `rotation` finds the directions of those normals in which the results change most.
4. `scrambles` takes the normals from Sobol points, and `subsets` moves them towards a rare event.
"""
