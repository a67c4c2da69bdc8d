file: ${inputs}/book.csv
ignore_columns: []   # columns to price without, though they could change the risk
