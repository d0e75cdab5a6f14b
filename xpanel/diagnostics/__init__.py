"""The panel tests, grouped by the question that they answer.

`api.tests` has the public functions. Each calls the function of the same name here, which checks
the options, hands `base.run_test` a function of one group of slices, and gets a record back.
"""
