"""Hedge instruments, weights, the backtest and risk measures."""
