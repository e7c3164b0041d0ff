"""What every layer shares: arrays, times, checks, messages and parallel jobs."""
