"""What every layer stands on: loops, scans, sorting, status codes and the reading of arrays."""
