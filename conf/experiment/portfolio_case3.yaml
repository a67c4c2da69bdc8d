# @package _global_
# The paper's Example 3, case 3: 25 trades on 20 assets.
defaults:
  - override /market: portfolio
  - override /book: portfolio_case3

hedge:
  gamma: instant
  stress_paths: 0
  paths: 16384
  rebalances: [2, 10, 100]
  exercise: rebalance_dates
