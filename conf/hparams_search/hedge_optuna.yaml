# @package _global_
# Tunes the hedge with Optuna, and trains only once: osmhedge run -m hparams_search=hedge_optuna
defaults:
  - override /hydra/sweeper: optuna

optimized_metric: best/variance

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
      n_startup_trials: 6
    params:
      hedge.damping: tag(log, interval(0.001, 0.5))
      hedge.ridge: tag(log, interval(1.0e-7, 1.0e-2))
