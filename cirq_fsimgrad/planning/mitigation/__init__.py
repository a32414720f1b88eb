"""Error mitigation. Each technique changes the variants and the estimator, in a file of its own.

`options` names the techniques, and `combine` applies those that are chosen to one expansion. They
are `extrapolation` with `folding` and `decay`, `post_selection` with `conservation`, and
`readout_calibration`. Echoes follow compilation, and are in `compiler.echoes`.
"""
