"""Labels, schemes and the backward induction. The only package that knows Lightning."""
