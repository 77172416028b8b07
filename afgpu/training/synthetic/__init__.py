"""Made-up ECG with every wave marked, for the rhythms that real data has too little of."""
