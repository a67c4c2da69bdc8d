# Five invented assets.
model: black_scholes
valuation_date: 2027-01-04
rate: 0.04
assets:
  - {name: ALDER, spot: 100, vol: 0.25, dividend: 0.02, drift: 0.06}
  - {name: BIRCH, spot: 40, vol: 0.35, drift: 0.08}
  - {name: CEDAR, spot: 250, vol: 0.20, dividend: 0.03, drift: 0.04}
  - {name: ELM, spot: 80, vol: 0.30, dividend: 0.01, drift: 0.07}
  - {name: HAZEL, spot: 62.5, vol: 0.22, dividend: 0.015, drift: 0.05}
correlation: correlation.csv
