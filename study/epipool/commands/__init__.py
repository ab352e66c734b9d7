"""One module for each command.

A module's docstring is its help. It has `configure(parser)` and `run(arguments)`, and imports
anything slow inside `run`, so that `--help` and mistakes are answered at once.
"""
