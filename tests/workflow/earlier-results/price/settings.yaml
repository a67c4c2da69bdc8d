seed: 0
bounds: true
device: auto
grid:
  steps: 2
market:
  file: m.yaml
  repair_correlation: false
book:
  file: b.csv
  ignore_columns: []
solver:
  _target_: osmhedge.training.fast.FastSolver
  width: 8
  features: 5
  points: 256
  pairs: 8
  iterations: 1
  evaluations: 4096
  theta: 0.5
hedge:
  paths: 8192
  rebalances:
  - 10
  - 25
  - 100
  exercise: any_date
  drift: real_world
  world: null
  stress_paths: 1024
  strategies: null
  conditions: null
  max_instruments: null
  instruments: null
  instrument_strike: null
  instrument_maturity: null
  instrument_pricing: formula
  asset_cost: 0.0
  option_cost: 0.0
  risk_aversion: 20.0
  share_limit: null
  option_limit: null
  share_lot: null
  option_lot: null
  gamma: period
  damping: 0.02
  ridge: 1.0e-05
  replay_every: 1
  replay_start: null
