stages:
  simulate:
    cmd: python pipeline/simulate.py
    deps:
    - pipeline
    - ${inputs}
    - ${book.file}
    - ${market.file}
    params:
    - book
    - market
    - seed
    - grid
    - hedge
    outs:
    - results/scenarios
  train:
    cmd: python pipeline/train.py
    deps:
    - pipeline
    - ${inputs}
    - ${book.file}
    - ${market.file}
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
    - pipeline
    - ${inputs}
    - ${book.file}
    - ${market.file}
    - results/scenarios
    - results/model
    params:
    - book
    - market
    - seed
    - grid
    - solver
    - bounds
    - device
    - hedge
    outs:
    - results/backtest
  evaluate:
    cmd: python pipeline/evaluate.py
    deps:
    - pipeline
    - ${inputs}
    - ${book.file}
    - ${market.file}
    - results/model
    - results/backtest
    params:
    - book
    - market
    - seed
    - grid
    - solver
    - bounds
    - device
    - hedge
    - tracking
    outs:
    - results/prices.csv
    - results/deltas.csv
    - results/gammas.csv
    - results/sensitivities.csv
    - results/losses.csv
    - results/risk.csv
    - results/trading.csv
    - results/metrics.json
    - results/settings.yaml
    - results/report.html
    - results/figures
    metrics:
    - results/best.json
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
