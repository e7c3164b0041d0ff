import os

# Tests run in parallel processes, on arrays too small for threads to help.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
