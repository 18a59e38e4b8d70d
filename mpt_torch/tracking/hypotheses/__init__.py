"""Multi-hypothesis tracking: review -> (match) -> resolve -> branch -> (births) -> report.

The tracks always carry on with an ordinary matching, so every frame has an answer at once. For an ambiguous group the
other possibilities run beside them in `State.hypotheses`. When the group is clear again its tracks take over the best
ones, and the step reports what that changes in earlier frames.
"""
