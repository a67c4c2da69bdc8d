model: black_scholes
rate: 0.22
valuation_date: 2027-01-04
assets:
- {name: A, spot: 100.0, vol: 0.3, dividend: 0.02}
- {name: '007', spot: 40.0, vol: 0.35, dividend: 0.0}
correlation: 0.3
