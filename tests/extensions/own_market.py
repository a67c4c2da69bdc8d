from pydantic import Field

from osmhedge import MarketModel, Underlying


class CevAsset(Underlying):
    model = "cev"
    title = "constant elasticity of variance"

    vol: float = Field(gt=0, le=5, description="the vol at today's spot, above 0")
    beta: float = Field(ge=0, le=1, description="an elasticity from 0 to 1")


class Cev(MarketModel):
    asset = CevAsset

    def volatility(self, t, states):
        levels = (states / self.parameter("spot", states)).clamp(min=0.01)
        return self.parameter("vol", states) * states * levels ** (self.parameter("beta", states) - 1)
