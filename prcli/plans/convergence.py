"""How closely the plans converge their fits.

Each level is a `progress` of a task: the solver stops once its objective has fallen by less than
this fraction within its patience of a few passes.
"""

ROUGH = 0.02  # shows whether a start leads anywhere
COMPARABLE = 0.005  # close enough to rank fits by their residuals
FINE = 1e-3  # close enough to test whether a change of the model helps
FINAL = 2e-4  # the optimum of the likelihood, for the result
