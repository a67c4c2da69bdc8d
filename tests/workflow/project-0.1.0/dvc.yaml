stages:
  simulate:
    cmd: python pipeline/simulate.py
    deps:
    - pipeline/simulate.py
    - ${book.file}
    - ${market.file}
    - ${inputs}
    params:
    - book
    - market
    - seed
    - grid
    - hedge.paths
    - hedge.rebalances
    - hedge.exercise
    - hedge.drift
    - hedge.instruments
    - hedge.instrument_maturity
    outs:
    - results/scenarios
  train:
    cmd: python pipeline/train.py
    deps:
    - pipeline/train.py
    - ${book.file}
    - ${market.file}
    - ${inputs}
    params:
    - book
    - market
    - seed
    - grid
    - solver
    - bounds
    - device
    outs:
    - results/model
  hedge:
    cmd: python pipeline/hedge.py
    deps:
    - pipeline/hedge.py
    - results/scenarios
    - results/model
    - ${inputs}
    params:
    - hedge
    - device
    outs:
    - results/backtest
  evaluate:
    cmd: python pipeline/evaluate.py
    deps:
    - pipeline/evaluate.py
    - results/model
    - results/backtest
    params:
    - tracking
    outs:
    - results/prices.csv
    - results/deltas.csv
    - results/gammas.csv
    - results/losses.csv
    - results/risk.csv
    - results/trading.csv
    - results/settings.yaml
    - results/report.html
    - results/figures
    metrics:
    - results/metrics.json
plots:
- Value at risk:
    template: pipeline/by_strategy.json
    x: rebalances
    y:
      results/risk.csv: var95
- Variance:
    template: pipeline/by_strategy.json
    x: rebalances
    y:
      results/risk.csv: variance
- Residuals by date:
    template: scatter
    x: time
    y:
      results/losses.csv: residual
- results/figures
