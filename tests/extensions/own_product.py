import torch

from osmhedge import Choice, Outcome, Party, Product, Trade


class LockInTerms(Trade):
    kind = "lock_in"

    coupon: float
    level: float
    observations: int = 4


class LockIn(Product):
    """Once the worst performance has reached `level` on a date, coupons are paid and the 100 is safe."""

    terms = LockInTerms

    def statuses(self):
        return [{"locked": False}, {"locked": True}]

    def events(self):
        count = self.trade.observations
        return [self.trade.maturity * (n + 1) / count for n in range(count)]

    def on(self, t, spots, status):
        worst = (spots / spots.new_tensor(self.spots)).amin(1)
        locked = (status == 1) | (worst >= self.trade.level)
        coupon = locked * torch.full_like(worst, self.trade.coupon)
        if self.number(t) == self.trade.observations - 1:
            return Outcome(cash=coupon + 100 * torch.where(locked, 1, worst.clamp(max=1)))
        call = Choice(Party.ISSUER, amount=torch.full_like(worst, 100))
        return Outcome(cash=coupon, status=locked.long(), choice=call)
