"""QuantLib as an independent check, for the benchmarks and the tests."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import QuantLib as ql
import torch

from osmhedge.contracts.terms import terms_of
from osmhedge.inputs.curves import Curve
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.exact import Flat

TODAY = ql.Date(1, 1, 2027)
DAYS = ql.Actual360()


def curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def curve_from(term, t):
    """The forwards of a rate or a curve from the time `t` on. Its knots must be whole days of 1/360."""
    own = Curve.of(term)
    if own.is_flat:
        return curve(own.at(0))
    ql.Settings.instance().evaluationDate = TODAY
    times = [t, *(knot for knot in own.knots if knot > t + 1e-9), t + 50]
    discounts = [math.exp(-own.integral(t, time)) for time in times]
    return ql.YieldTermStructureHandle(ql.DiscountCurve([day(time - t) for time in times], discounts, DAYS))


def day(years):
    days = round(years * 360)
    assert math.isclose(days, years * 360, abs_tol=1e-6), f"{years} is not a whole number of days"
    return TODAY + days


def vanilla_payoff(trade):
    return ql.PlainVanillaPayoff(ql.Option.Call if trade.type == "call" else ql.Option.Put, trade.strike)


def black_scholes(asset, rate):
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), asset.vol, DAYS))
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(asset.spot), curve(asset.dividend), curve(rate), vol
    )


def american_price(kind, spot, strike, years, rate, dividend, vol, scheme="highPrecisionScheme"):
    """By QuantLib's fixed-point engine. Time is scaled to one year, so it need not be whole days."""
    asset = SimpleNamespace(spot=spot, dividend=dividend * years, vol=vol * math.sqrt(years))
    payoff = vanilla_payoff(SimpleNamespace(type=kind, strike=strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, day(1)))
    engine = ql.QdFpAmericanEngine(
        black_scholes(asset, rate * years), getattr(ql.QdFpAmericanEngine, scheme)()
    )
    option.setPricingEngine(engine)
    return option.NPV()


class AmericanValuation(Valuation):
    """A vanilla or a geometric basket that has one exercise boundary. Greeks are differences of prices."""

    def __init__(self, trade, market, scheme="accurateScheme"):
        super().__init__(terms_of(trade, market, 1))
        model, self.trade, self.scheme = model_of(own_market(market, self.terms.factors)), trade, scheme
        flat = Flat.of(model.market)
        self.weights = flat.vols.new_tensor(self.terms.payoff.weights)
        exposure, self.rate = self.weights * flat.vols, market.rate
        self.vol = float(exposure @ model.correlation @ exposure) ** 0.5
        trend = float(self.weights @ (market.rate - flat.dividends - flat.vols**2 / 2))
        self.dividend = round(market.rate - self.vol**2 / 2 - trend, 12)

    @property
    def has_two_boundaries(self):
        rate, dividend = (self.rate, self.dividend)[:: 1 if self.trade.type == "put" else -1]
        return dividend < rate < 0

    def continuation(self, t, states, order=2):
        years, index = self.trade.maturity - t, (states.log() @ self.weights).exp()
        bump = 0.01 * min(self.vol * math.sqrt(years), 0.2)
        terms = self.trade.strike, years, self.rate, self.dividend, self.vol, self.scheme
        spots = index[:, None] * index.new_tensor([1 - bump, 1, 1 + bump])
        prices = [[american_price(self.trade.type, spot, *terms) for spot in row] for row in spots.tolist()]
        down, price, up = index.new_tensor(prices).T
        # In the exercise region its rounding may leave the price a hair above the payoff.
        paid = self.terms.payoff(states)
        price = torch.where((paid > 0) & (price < paid + 1e-11 * index), paid, price)
        slope, direction = (up - down) / (2 * bump), self.weights / states
        bend = slope + (up + down - 2 * price) / bump**2
        gamma = bend[:, None, None] * direction[:, :, None] * direction[:, None, :]
        delta = slope[:, None] * direction
        return PathGreeks(price, delta, gamma - torch.diag_embed(delta / states)).up_to(order)


class HestonPde(Valuation):
    """Heston by QuantLib's finite differences. Times must be whole days of 1/360, and dividends cash."""

    def __init__(self, trade, market, nodes=(100, 200, 80)):
        super().__init__(terms_of(trade, market, 1))
        self.trade, self.market, self.nodes = trade, market, nodes
        self._solver = cache(self._solve)

    def outside(self, t, states):
        """Beyond QuantLib's mesh, as after a cash dividend that takes the whole spot."""

        def is_refused(spot, variance):
            try:
                self._solver(t).interpolateAt(math.log(spot), max(variance, 1e-6))
            except RuntimeError as error:
                return "extrapolation" in str(error)
            return False

        return torch.tensor([t < self.terms.maturity and is_refused(*state) for state in states.tolist()])

    def continuation(self, t, states, order=2):
        solver = self._solver(t)

        def at(x, v):
            # The solver's own second derivative in the variance is a spline's, which rings near zero.
            low, high = max(0.95 * v - 0.002, 5e-4), 1.05 * v + 0.002
            vomma = (solver.derivativeY(x, high) - solver.derivativeY(x, low)) / (high - low)
            names = ("interpolateAt", "derivativeX", "derivativeY", "derivativeXX", "derivativeXY")
            return [*(getattr(solver, name)(x, v) for name in names), vomma]

        rows = [at(math.log(s), max(v, 1e-6)) for s, v in states.tolist()]
        price, x, y, xx, xy, yy = torch.tensor(rows, dtype=torch.float64).T
        spot = states[:, 0]
        gamma = torch.stack([(xx - x) / spot**2, xy / spot, xy / spot, yy], 1).view(-1, 2, 2)
        return PathGreeks.of(*(price, torch.stack([x / spot, y], 1), gamma)[: order + 1])

    def _solve(self, t):
        (asset,), (time_nodes, spot_nodes, variance_nodes) = self.market.assets, self.nodes
        rates = curve_from(self.market.rate, t), curve_from(asset.dividend, t)
        parameters = asset.v0, asset.kappa, asset.theta, asset.eta, asset.rho
        process = ql.HestonProcess(*rates, ql.makeQuoteHandle(asset.spot), *parameters)
        typical, life = max(asset.v0, asset.theta), self.trade.maturity
        reach, strike = 10 * math.sqrt(typical * life), math.log(self.trade.strike)
        top = 4 * typical + 5 * asset.eta**2 * min(life, 1 / asset.kappa)
        mesher = ql.FdmMesherComposite(
            ql.Concentrating1dMesher(strike - reach, strike + reach, spot_nodes, (strike, 0.03)),
            ql.Predefined1dMesher((top * np.linspace(0, 1, variance_nodes) ** 3).tolist()),
        )
        inner = ql.FdmLogInnerValue(vanilla_payoff(self.trade), mesher, 0)
        exercise = ql.BermudanExercise([day(date - t) for date in self.terms.events if date > t + 1e-9])
        if self.terms.american:
            exercise = ql.AmericanExercise(TODAY, day(life - t))
        coming = [x for x in asset.discrete_dividends if t + 1e-9 < x.ex_date < life + 1e-9]
        dividends = [ql.FixedDividend(x.amount, day(x.ex_date - t)) for x in coming]
        conditions = ql.FdmStepConditionComposite.vanillaComposite(
            dividends, exercise, mesher, inner, TODAY, DAYS
        )
        problem = ql.FdmSolverDesc(
            mesher, ql.FdmBoundaryConditionSet(), conditions, inner, life - t, time_nodes, 2
        )
        return ql.Fdm2DimSolver(problem, ql.FdmSchemeDesc.Hundsdorfer(), ql.FdmHestonOp(mesher, process))


def heston_errors(valuation, truth, market, times, paths, least_variance=0.0):
    """The relative L2 error of each Greek over real-world paths and `times`, in the continuation region."""
    sums = np.zeros((2, 6))
    for t, states in zip(times, model_of(market).simulate(times, paths, stream("errors")), strict=True):
        states = states[states[:, 1] >= least_variance]
        exact, exercise = truth.value(t, states)
        ours, theirs = (
            torch.cat([q.price[:, None], q.delta, q.gamma.flatten(1)[:, [0, 1, 3]]], 1)[~exercise].numpy()
            for q in (valuation.continuation(t, states), exact)
        )
        sums += [((ours - theirs) ** 2).sum(0), (theirs**2).sum(0)]
    names = ("price", "delta", "vega", "gamma", "vanna", "vomma")
    return dict(zip(names, np.sqrt(sums[0] / sums[1]).tolist(), strict=True))


def longstaff_schwartz(trade, market, paths=200_000, calibration_paths=20_000):
    """A Bermudan max-call's price and standard error. The engine exercises at every one of its steps."""
    processes = [black_scholes(asset, market.rate) for asset in market.assets]
    array = ql.StochasticProcessArray(processes, [list(row) for row in market.correlation_matrix])
    option = ql.BasketOption(
        ql.MaxBasketPayoff(vanilla_payoff(trade)), ql.AmericanExercise(TODAY, day(trade.maturity))
    )
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(
            array,
            "pseudorandom",
            timeSteps=trade.exercise,
            antitheticVariate=True,
            requiredSamples=paths,
            nCalibrationSamples=calibration_paths,
            seed=1,
        )
    )
    return option.NPV(), option.errorEstimate()


def finite_differences(trade, market):
    """Today's price by QuantLib's engine for one asset (American) or two (a Bermudan on their maximum)."""
    processes = [black_scholes(market.assets[i], market.rate) for i in trade.assets(market)]
    if len(processes) == 1:
        option = ql.VanillaOption(vanilla_payoff(trade), ql.AmericanExercise(day(0), day(trade.maturity)))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(*processes, 1000, 800))
    else:
        exercise = ql.BermudanExercise([day(t) for t in trade.exercise_dates(1)])
        option = ql.BasketOption(ql.MaxBasketPayoff(vanilla_payoff(trade)), exercise)
        correlation = float(market.correlation_matrix[0][1])
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, correlation, 200, 200, 100))
    return option.NPV()


def barrier_price(trade, market):
    """Of a European with a continuous barrier, by the closed form."""
    kind = getattr(ql.Barrier, trade.barrier_type.title().replace("-", ""))
    exercise = ql.EuropeanExercise(day(trade.maturity))
    option = ql.BarrierOption(kind, trade.barrier, trade.rebate, vanilla_payoff(trade), exercise)
    option.setPricingEngine(ql.AnalyticBarrierEngine(black_scholes(market.assets[0], market.rate)))
    return option.NPV()
