"""This package runs the recursive filter after the first batch fit, and reacts to system changes and sensor faults.

Three objects do the work. A `Filter` (`filter.py`) holds all that has been learnt. A `Tracker` (`tracker.py`) runs the
compiled loop on that filter. Whenever the loop stops, a `Supervisor` (`supervisor.py`) decides whether the latest rows
must be fitted again as a batch, which is called a *refit*.

- Starting: `warm_up.py` collects the first rows and `first_fit.py` fits them, or `cold_start.py` starts from zeros.
- The filter's parts: `screener_setup.py`, `ho_setup.py`, `memory_setup.py` and `autoregression.py` build them, and
  `binding.py` hands them to the compiled loop.
- Changes and faults: `states.py` has the state machine, `changes.py` the statistical tests, `schedule.py` the timing
  of refits, `history.py` their rows, and `relearning.py` merges a refit into the filter.
- Results: `coefficients.py` gives the coefficients and their standard errors.
"""
