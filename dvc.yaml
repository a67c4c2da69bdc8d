# Every stage depends on all the code and all the inputs, and the training cache spares the work that an edit
# leaves valid. ${inputs} stands for the files that others name, which DVC cannot look up.
# PYTHONPATH makes a queued experiment run its own copy of the source, and not the installed checkout.
stages:
  # This takes a second. Its output changes with the installed code, and with the code that a _target_ names.
  check:
    cmd: PYTHONPATH=src:$PYTHONPATH python pipeline/check.py
    always_changed: true
    outs:
      - results/code.json

  simulate:
    cmd: PYTHONPATH=src:$PYTHONPATH python pipeline/simulate.py
    deps:
      - src/osmhedge
      - requirements.lock
      - pipeline
      - results/code.json
      - ${inputs}
      - ${book.file}
      - ${market.file}
    params: [book, market, seed, grid, solver, hedge]
    outs:
      - results/states
      - results/scenarios

  train:
    cmd: PYTHONPATH=src:$PYTHONPATH python pipeline/train.py
    deps:
      - src/osmhedge
      - requirements.lock
      - pipeline
      - results/code.json
      - ${inputs}
      - ${book.file}
      - ${market.file}
      - results/states
    params: [book, market, seed, grid, solver, bounds, device, trainer, callbacks]
    outs:
      - results/model

  hedge:
    cmd: PYTHONPATH=src:$PYTHONPATH python pipeline/hedge.py
    deps:
      - src/osmhedge
      - requirements.lock
      - pipeline
      - results/code.json
      - ${inputs}
      - ${book.file}
      - ${market.file}
      - results/scenarios
      - results/model
    params: [book, market, seed, grid, solver, bounds, device, trainer, hedge]
    outs:
      - results/backtest

  evaluate:
    cmd: PYTHONPATH=src:$PYTHONPATH python pipeline/evaluate.py
    deps:
      - src/osmhedge
      - requirements.lock
      - pipeline
      - results/code.json
      - ${inputs}
      - ${book.file}
      - ${market.file}
      - results/model
      - results/backtest
    params: [book, market, seed, grid, solver, bounds, device, trainer, hedge, tracking]
    outs:
      - results/prices.csv
      - results/deltas.csv
      - results/gammas.csv
      - results/sensitivities.csv
      - results/losses.csv
      - results/notes.csv
      - results/note_calls.csv
      - results/smiles.csv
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
