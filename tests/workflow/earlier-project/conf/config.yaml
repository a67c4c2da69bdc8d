# The source of every setting. `make params` and `dvc exp run` compose it into params.yaml.
defaults:
  - _self_
  - market: file
  - book: file
  - solver: fast
  - hedge: default
  - experiment: null

# The folder of the input files. DVC watches all of it, so keep there the files that the market and `hedge` name.
inputs: inputs

seed: 0
grid:
  steps: 100          # up to each trade's own maturity
bounds: true          # a lower and an upper bound on each price
device: auto          # auto, cpu, gpu or cuda:N

cache:
  enabled: true
  dir: null           # $OSMHEDGE_CACHE, or else the user's cache folder

parallel:
  workers: auto       # local single-thread processes
  scheduler: null     # a Dask scheduler's address, used in their place

tracking:
  enabled: true
  uri: null           # $MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db
  experiment: osmhedge
  run_name: null      # the book's name and the overrides
  register_as: null   # a name in MLflow's model registry
