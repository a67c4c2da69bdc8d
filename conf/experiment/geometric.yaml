# @package _global_
# The paper's Example 2: a Bermudan call on the geometric mean of market.assets assets.
defaults:
  - override /market: geometric
  - override /book: geometric

hedge:
  gamma: instant
  stress_paths: 0
  paths: 16384
  rebalances: [10, 100]
  exercise: rebalance_dates
  instrument_strike: ${book.strike}
