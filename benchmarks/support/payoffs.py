"""Payoffs that the solver has no features for. Each reads spots, or performances, of about 100."""

import torch


def _halves(s):
    return s[:, : s.shape[1] // 2], s[:, s.shape[1] // 2 :]


OWN_PAYOFFS = {
    "capped basket": lambda s: (s.clamp(max=115).mean(1) - 95).relu(),
    "dispersion": lambda s: ((s - s.mean(1, keepdim=True)).abs().mean(1) - 10).relu(),
    "second best": lambda s: (s.topk(2, 1).values[:, 1] - 100).relu(),
    "best three": lambda s: (s.topk(3, 1).values.mean(1) - 115).relu(),
    "range": lambda s: (s.amax(1) - s.amin(1) - 40).relu(),
    "collared returns": lambda s: (s - 100).clamp(-15, 25).mean(1).relu(),
    "better basket": lambda s: (torch.maximum(*(half.mean(1) for half in _halves(s))) - 100).relu(),
    "best against a basket": lambda s: (_halves(s)[0].amax(1) - _halves(s)[1].mean(1) - 15).relu(),
    "median put": lambda s: (100 - s.median(1).values).relu(),
}


def on_performances(name, market):
    spots = torch.tensor([asset.spot for asset in market.assets], dtype=torch.float64)
    return lambda s: OWN_PAYOFFS[name](100 * s / spots)
