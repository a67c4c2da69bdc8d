model: black_scholes
valuation_date: 2027-01-04
rate: {0.25: 0.22, '2028-01-04': 0.2, '2037-01-01': 0.12}
assets:
- name: A
  spot: 100.0
  vol: {0.5: 0.3, '2028-01-04': 0.28, '2034-01-02': 0.25}
  dividend: 0.02
  discrete_dividends:
  - {ex_date: 0.2, amount: 1.0}
- name: '007'
  spot: 40.0
  vol:
    0.5: {35.0: 0.36, 40.0: 0.35, 45.0: 0.33999999999999997}
    1.0: {35.0: 0.36, 40.0: 0.35, 45.0: 0.33999999999999997}
  dividend: 0.0
correlation: 0.3
