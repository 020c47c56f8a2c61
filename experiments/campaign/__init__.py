"""Random problems with planted answers, against which verdicts and derivatives are checked.

`families` draws them, `planted` knows their answers without jaxlcp, `routes` runs them, and `cases`
says which go where. `answers`, `steps` and `implication` are the checks.
"""
