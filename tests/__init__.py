import os

# The tests run in one process a core, where the idle threads of BLAS would spin against the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
