# ${inputs} is a dep for the correlation and instrument tables, whose names DVC cannot look up.
stages:
  simulate:
    cmd: python pipeline/simulate.py
    deps:
      - pipeline/simulate.py
      - ${book.file}
      - ${market.file}
      - ${inputs}
      - src/osmhedge/contracts/dates.py
      - src/osmhedge/files
      - src/osmhedge/hedging/instruments.py
      - src/osmhedge/hedging/scenarios.py
      - src/osmhedge/hedging/settings.py
      - src/osmhedge/inputs
      - src/osmhedge/markets
      - src/osmhedge/quote.py
      - src/osmhedge/seeds.py
      - src/osmhedge/workflow/experiments.py
      - src/osmhedge/workflow/stages.py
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
      - src/osmhedge/api.py
      - src/osmhedge/contracts
      - src/osmhedge/draws.py
      - src/osmhedge/files
      - src/osmhedge/inputs
      - src/osmhedge/markets
      - src/osmhedge/pricing
      - src/osmhedge/quote.py
      - src/osmhedge/seeds.py
      - src/osmhedge/training
      - src/osmhedge/workflow/experiments.py
      - src/osmhedge/workflow/stages.py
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
      - src/osmhedge/contracts
      - src/osmhedge/files
      - src/osmhedge/hedging
      - src/osmhedge/inputs
      - src/osmhedge/markets
      - src/osmhedge/pricing
      - src/osmhedge/quote.py
      - src/osmhedge/seeds.py
      - src/osmhedge/workflow/stages.py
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
      - src/osmhedge/hedging/risk.py
      - src/osmhedge/report
      - src/osmhedge/workflow/stages.py
      - src/osmhedge/workflow/tracking.py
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
      y: {results/risk.csv: var95}
  - Variance:
      template: pipeline/by_strategy.json
      x: rebalances
      y: {results/risk.csv: variance}
  - Residuals by date:
      template: scatter
      x: time
      y: {results/losses.csv: residual}
  - results/figures
