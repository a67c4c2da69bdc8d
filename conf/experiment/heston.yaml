# @package _global_
# The paper's Example 1: a Bermudan put under Heston, hedged with four European puts.
defaults:
  - override /market: heston
  - override /book: heston

grid:
  steps: 50
hedge:
  gamma: instant
  stress_paths: 0
  paths: 16384
  rebalances: [25]
  exercise: rebalance_dates
  instruments:
    - {type: put, asset: S1, strike: 10, maturity: 0.3}
    - {type: put, asset: S1, strike: 10, maturity: 0.4}
    - {type: put, asset: S1, strike: 9, maturity: 0.3}
    - {type: put, asset: S1, strike: 11, maturity: 0.25}
