"""From the user's labelled data to plain ``(batch, unit, time)`` arrays, and back.

`roles` finds the unit and the period. `periods` reads the time labels, and `calendar` puts them on
a regular grid. `long` indexes a long frame. `panel` then gives each variable as an array, and
`layout` puts the labels back on results. `batches` runs a computation over the slices of a batch.

`build`, `join`, `weights` and `neighbors` hold the public functions that make panels and weights.
"""
