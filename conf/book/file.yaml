file: ${inputs}/book.csv
