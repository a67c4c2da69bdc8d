file: ${inputs}/market.yaml
repair_correlation: false   # replace a matrix that is not positive semi-definite by the nearest that is
