"""MHD removal. Arrays are rows by leads at the working rate, and NaN is a sample that is missing."""
