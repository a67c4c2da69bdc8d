inputs: examples
seed: 0
grid:
  steps: 100
bounds: true
device: auto
optimized_metric: best/variance
cache:
  enabled: true
  dir: null
parallel:
  workers: auto
  scheduler: null
tracking:
  enabled: true
  uri: null
  experiment: osmhedge
  run_name: null
  register_as: null
market:
  file: examples/market.yaml
  repair_correlation: false
book:
  file: examples/book.csv
  ignore_columns: []
solver:
  _target_: osmhedge.training.fast.FastSolver
  width: 24
  features: 5
  points: 2048
  pairs: 8
  iterations: 3
  evaluations: 4194304
  theta: 0.5
  tolerance: 1.0
  trainings: 3
hedge:
  paths: 8192
  rebalances:
  - 10
  - 25
  - 100
  exercise: any_date
  drift: real_world
  world: null
  world_jumps: null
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
trainer:
  accelerator: auto
  devices: 1
  log_every_n_steps: null
  max_time: null
  profiler: null
  detect_anomaly: false
callbacks: {}
