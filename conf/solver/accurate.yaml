# The fast solver with a larger budget.
defaults:
  - fast
  - _self_
width: 48
points: 8192
iterations: 4
evaluations: 16777216
