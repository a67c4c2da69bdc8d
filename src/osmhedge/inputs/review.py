"""What a valid trade means in its market, and whether anyone would mean that.

Every book passes this review before it is priced, whether it came from a file or from Python. A stored model
does not, so it opens whatever it holds.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cache

from osmhedge.inputs.assets import Underlying
from osmhedge.inputs.book import BarrierOption, Note, Trade
from osmhedge.inputs.curves import Curve
from osmhedge.inputs.errors import listing
from osmhedge.inputs.market import Market
from osmhedge.inputs.smile_table import is_smile
from osmhedge.inputs.trade import PAYOFFS, STOCK

Doubts = Iterator[tuple[str, str]]
"""Pairs of a term's name and the reason to doubt it."""

PAR = 100.0
"""The performance of an asset whose spot is at its initial fixing."""

_IF_MEANT = "If it is meant, set the trade's as_written to yes"
_LONGEST_LIFE = 50.0
_LARGEST_YIELD = 0.15
_USUAL_COUPON = 0.25
"""A yearly coupon up to this is never doubted. A higher one needs vols that could pay for it."""
_SHARES = (0.3, 2.0)
"""The usual range of a level, as a share of its fixing."""
_FAR_DEVIATIONS = 3.5
"""A barrier beyond this many standard deviations of the index's move is out of any path's reach."""
_NOTE_LEVELS = {"barrier": 1.1, "coupon_barrier": 1.5, "strike": 1.5, "autocall": 2.0}
"""The highest plausible value of each of a note's levels, as a share of its fixings."""
_LOWEST_NOTE_LEVEL = 0.05


class Review:
    def __init__(self, market: Market) -> None:
        self._market, self._assets = market, {asset.name: asset for asset in market.assets}
        self._asset_doubts = cache(lambda name: tuple(_asset_doubts(self._assets[name])))
        self._vol = cache(lambda name: self._assets[name].typical_vol)

    def faults(self, trade: Trade, certain: Collection[str] = ()) -> Iterator[str]:
        """Why the trade cannot be priced, or is likely a slip. The terms in `certain` are not doubted."""
        if len(names := self._names(trade)) > 1 and self._market.correlation is None:
            yield f"it depends on the correlation of {listing(names)}; {NO_CORRELATION}"
        note = completed(trade)
        if isinstance(note, Note) and note.unpaid_observations and note.coupon_due is None:
            yield (
                "coupon_due is missing; expected the coupon that was fixed and is not yet paid, such as 2%, "
                "or 0 if it was missed"
            )
        yield from (f"{why}. {_IF_MEANT}" for term, why in self.doubts(trade).items() if term not in certain)

    def doubts(self, trade: Trade) -> dict[str, str]:
        """For each term that is more likely a slip than what was agreed, the reason."""
        if trade.as_written or trade.payoff == STOCK:
            return {}
        names = self._names(trade)
        doubts = dict(doubt for name in names for doubt in self._asset_doubts(name))
        if (life := trade.maturity) > _LONGEST_LIFE:
            doubts["maturity"] = f"maturity is {life:.6g} years; for days, write a tenor such as 90D"
        vol = max(map(self._vol, names))
        if isinstance(trade, Note):
            doubts.update(_note_doubts(trade, vol, len(names), Curve.of(self._market.rate).at(0.0)))
        elif trade.payoff in PAYOFFS and min(trade.weights or (1,)) >= 0:
            doubts.update(_level_doubts(trade, [self._assets[name].spot for name in names], vol))
        return doubts

    def _names(self, trade: Trade) -> Sequence[str]:
        return self._market.names if trade.underlyings == "all" else trade.underlyings


NO_CORRELATION = "the market has none. Give it a correlation, or calibrate it with --history"


def completed(trade: Trade) -> Trade:
    """The trade with its `coupon_due`, where a fixed coupon is unpaid and the note's terms say how much."""
    if not isinstance(trade, Note) or trade.coupon_due is not None:
        return trade
    unpaid, coupons = trade.unpaid_observations, trade.by_observation("coupon") or ()
    if unpaid and trade.coupon_barrier is None:
        return trade.model_copy(update={"coupon_due": math.fsum(coupons[n] for n in unpaid)})
    were_missed = 0 < len(unpaid) <= (trade.missed_coupons or 0)
    return trade.model_copy(update={"coupon_due": 0.0}) if were_missed else trade


def index_of(payoff: str, weights: Sequence[float] | None, levels: Sequence[float]) -> float:
    """The function of the underlyings that an option is struck on."""
    default = 1.0 if payoff in ("max", "min") else 1 / len(levels)
    pairs = list(zip(weights or [default] * len(levels), levels, strict=False))
    if payoff == "geometric":
        return math.exp(min(max(sum(weight * math.log(level) for weight, level in pairs), -700), 700))
    combine = max if payoff == "max" else min if payoff == "min" else math.fsum
    return combine([weight * level for weight, level in pairs])


def distance(level: float, other: float) -> float:
    """|log(level / other)|, or infinity unless both are above 0."""
    return abs(math.log(level) - math.log(other)) if min(level, other) > 0 else math.inf


def _level_doubts(trade: Trade, spots: Sequence[float], vol: float) -> Doubts:
    """Doubt each level that is far from the index as a price, and near it as a share of the fixing."""
    fixings = [PAR] * len(spots) if trade.scales else trade.initial or spots
    today = [x * scale for x, scale in zip(spots, trade.scales, strict=True)] if trade.scales else spots
    if trade.payoff == "corridor":
        near = [*fixings, *today]
    else:
        near = [index_of(trade.payoff, trade.weights, levels) for levels in (fixings, today)]
    # Strikes are listed far into the wings. A barrier that no path reaches has no purpose.
    far = math.log(2 if len(spots) > 1 else 4)
    reach = min(max(_FAR_DEVIATIONS * vol * math.sqrt(max(trade.maturity, 1)), math.log(2)), far)
    levels = {"strike": trade.strike, "lower": trade.lower, "upper": trade.upper}
    levels |= {"barrier": trade.barrier} if isinstance(trade, BarrierOption) else {}
    for name, level in ((name, level) for name, level in levels.items() if level):
        others = [*near, trade.strike or 0.0] if name == "barrier" else near
        as_price = min(distance(level, other) for other in others)
        for share in (x for x in (level, level / PAR) if _SHARES[0] <= x <= _SHARES[1]):
            if as_price > max(reach if name == "barrier" else far, 2 * distance(share, 1.0)):
                kind = "performance" if trade.scales else "price"
                remedy = f"write {100 * share:g}% in a file, or {share * near[0]:.6g}"
                doubt = f"{name} is {level:g}, which is a {kind} far from today's {near[-1]:.6g}"
                yield name, f"{doubt}; for {share:.0%} of the fixing, {remedy}"


def _note_doubts(note: Note, vol: float, assets: int, rate: float) -> Doubts:
    for name, highest in _NOTE_LEVELS.items():
        stated = getattr(note, name)
        levels = [x for x in (stated if isinstance(stated, tuple) else (stated,)) if x]
        # In a list, a very high level switches one date off.
        if level := min(levels, default=0.0):
            is_the_fixing = note.initial == (level,) != (1.0,)
            if is_the_fixing or not _LOWEST_NOTE_LEVEL <= level <= highest:
                doubt = f"{name} is {100 * level:.6g}% of the fixing"
                yield name, f"{doubt}; expected a share such as 70%, not a price"
    times, coupons = note.observation_times, note.by_observation("coupon") or (0.0,)
    periods = len(times) / (len(times) - 1) * (times[-1] - times[0]) if len(times) > 1 else times[0]
    # A lone observation says nothing of how long the note has run.
    life = max(periods, times[-1], 1.0 if len(times) == 1 else 0.25)
    # Selling a put on the worst asset earns about this much a year, and a coupon cannot be much more.
    most = max(_USUAL_COUPON, rate + vol * (1 + math.log(assets) / 2))
    if (yearly := math.fsum(coupons) / life) > most:
        doubt = f"coupon is {100 * max(coupons):.6g}% for each observation, which is {yearly:.0%} a year"
        yield "coupon", f"{doubt}; expected the amount for one period, with its % sign"


def _asset_doubts(asset: Underlying) -> Doubts:
    if abs(paid := Curve.of(asset.dividend).mean(0.0, 1.0)) > _LARGEST_YIELD:
        doubt = f"the market's dividend of {asset.name!r} is a yield of {paid:.0%} a year"
        yield f"{asset.name}.dividend", f"{doubt}; cash dividends belong under discrete_dividends"
    if is_smile(table := asset.parameters.get("vol")):
        low, high = min(row[1] for row in table), max(row[1] for row in table)
        if low <= PAR <= high and not low <= asset.spot <= high:
            doubt = f"the market's vols of {asset.name!r} have strikes from {low:g} to {high:g}"
            remedy = "for shares of the spot, write 90% or head them `strike %`"
            yield f"{asset.name}.vol", f"{doubt}, which are prices, and the spot is {asset.spot:g}; {remedy}"
